// For a run with `onOutput`, a worker writes a marker into its pipes whenever the owner changes.
// So all that follows is accounted for, also what native code and other programs write there.

export const MARKER_START = '\0fork-reactor:';
/** No marker is longer. */
export const MAX_MARKER_LENGTH = 80;

/** Whose output follows. */
export interface OutputOwner {
  actionId: number;
  index: number | undefined;
  stream: 'stdout' | 'stderr';
}

/** Without an owner, what follows is passed on as usual. */
export function formatMarker(owner: OutputOwner | undefined): string {
  return `${MARKER_START}${owner ? `${owner.actionId},${owner.index ?? ''},${owner.stream}` : ''}\0`;
}

/** Takes the text between a marker's start and its end. */
export function parseMarker(text: string): OutputOwner | undefined {
  const [actionId, index, stream] = text.split(',');
  if (stream !== 'stdout' && stream !== 'stderr') return undefined;
  return { actionId: Number(actionId), index: index ? Number(index) : undefined, stream };
}
