// What Redis's error replies mean. From within a script, the code can stand anywhere in the text.

function replyMatching(pattern: RegExp): (error: unknown) => boolean {
  return (error) => error instanceof Error && pattern.test(error.message);
}

/** The server is a replica now, so its address may lead to another. */
export const isDemotion = replyMatching(/\b(READONLY|UNBLOCKED|MASTERDOWN)\b/);

const isUnready = replyMatching(
  /\b(LOADING|BUSY|TRYAGAIN|CLUSTERDOWN|NOREPLICAS|MISCONF)\b|max number of clients/,
);

export const meansTryLater = (error: unknown): boolean => isDemotion(error) || isUnready(error);
export const isOutOfMemory = replyMatching(/\bOOM\b/);
export const isForbidden = replyMatching(/\bNOPERM\b|ACL failure|user executing the script/);

export const MEMORY_REMEDY = 'Raise "maxmemory" in Redis, or make the values smaller.';

export function remedyFor(error: unknown): string {
  if (isOutOfMemory(error)) return ` ${MEMORY_REMEDY}`;
  return isForbidden(error)
    ? ' Its user needs these permissions: +@all -@dangerous +info, with the keys and channels of the queue.'
    : '';
}
