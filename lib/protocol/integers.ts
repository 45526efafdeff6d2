// Buffer's own methods check their arguments, which adds up to a third of the cost of a small task.
// These are little-endian, and read zeros past the end.

export function getInt32(bytes: Uint8Array, at: number): number {
  return bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24);
}

export function getUint32(bytes: Uint8Array, at: number): number {
  return getInt32(bytes, at) >>> 0;
}

/** Signed or not. */
export function setInt32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value;
  bytes[at + 1] = value >>> 8;
  bytes[at + 2] = value >>> 16;
  bytes[at + 3] = value >>> 24;
}

/** A task's index takes eight bytes, since an endless stream passes 2^32 within hours. */
export function getIndex(bytes: Uint8Array, at: number): number {
  const high = getInt32(bytes, at + 4);
  return high === 0 ? getUint32(bytes, at) : high * 2 ** 32 + getUint32(bytes, at);
}

export function setIndex(bytes: Uint8Array, at: number, index: number): void {
  setInt32(bytes, at, index);
  setInt32(bytes, at + 4, index < 2 ** 32 ? 0 : index / 2 ** 32);
}
