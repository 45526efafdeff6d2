// Numbers that are read or written for each task go through a DataView, little-endian.
// Buffer's own methods check their arguments, which is a large part of the cost of a small task.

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
