export const MAX_VALUE_BYTES = 1024 ** 3;

/** A value cannot travel. The message gives the place in it, and the remedy. */
export class CloneError extends Error {}

export function checkSize(byteLength: number, limit = MAX_VALUE_BYTES): void {
  if (byteLength > limit) {
    throw new RangeError('it is larger than the limit of 1 GiB; write it to a file and pass the path');
  }
}

/** Gives the error to throw in the place of one that ended a walk over a value. */
export function explainDepth(error: unknown): unknown {
  const isOverflow = error instanceof RangeError && error.message.includes('call stack');
  return isOverflow ? new RangeError('it is nested too deeply; keep it within 1,000 levels') : error;
}
