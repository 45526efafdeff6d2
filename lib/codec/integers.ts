// Buffer's own methods check their arguments, which adds up to a third of the cost of a small task.
// So whatever is done for each task goes through a DataView, little-endian.

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** A task's index takes eight bytes, since an endless stream passes 2^32 within hours. */
export function getIndex(view: DataView, at: number): number {
  const high = view.getInt32(at + 4, true);
  const low = view.getUint32(at, true);
  return high === 0 ? low : high * 2 ** 32 + low;
}

export function setIndex(view: DataView, at: number, index: number): void {
  view.setUint32(at, index, true);
  view.setUint32(at + 4, index < 2 ** 32 ? 0 : index / 2 ** 32, true);
}
