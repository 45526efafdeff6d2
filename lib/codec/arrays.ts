import { inspect } from 'node:util';
import type { ByteWriter } from './byte-writer.js';
import { checkSize } from './clone-error.js';
import { claimTagged } from './primitives.js';
import { GraphTag } from './tags.js';

const LONG = 500;
const MIN_PACKED_LENGTH = 8;
/** If an array is created with a greater length than this, V8 stores it as a dictionary, which is slow. */
const MAX_PRESIZED_LENGTH = 30_000_000;

/** Whether an array has no holes and no named properties. */
export function isDense(array: unknown[]): boolean {
  const { length } = array;
  // Only `inspect` can list named properties without going through all the items.
  const isBare = (): boolean =>
    /^\[ \.\.\. [\d_]+ more items \]$/.test(
      inspect(array, { maxArrayLength: 0, depth: 0, customInspect: false }),
    );
  if (length > LONG && isBare() && !Array.prototype.includes.call(array, undefined)) return true;
  if (Object.values(array).length !== length) return false;
  // The count is also right for an array with one hole and one named property.
  for (let i = 0; i < length; i++) if (array[i] === undefined && !(i in array)) return false;
  return true;
}

/** Writes a dense array of nothing but numbers without a tag for each. Gives false for any other. */
export function writeNumbers(out: ByteWriter, array: unknown[]): boolean {
  const { length } = array;
  if (length < MIN_PACKED_LENGTH || typeof array[0] !== 'number') return false;
  let areInts = true;
  for (let i = 0; i < length; i++) {
    const item = array[i];
    if (typeof item !== 'number') return false;
    areInts &&= (item | 0) === item && (item !== 0 || 1 / item > 0);
  }
  const size = areInts ? 4 : 8;
  checkSize(size * length);
  const start = claimTagged(out, areInts ? GraphTag.Int32s : GraphTag.Float64s, 4 + size * length) + 4;
  const { view } = out;
  view.setUint32(start - 4, length, true);
  if (areInts) for (let i = 0; i < length; i++) view.setInt32(start + 4 * i, array[i] as number, true);
  else for (let i = 0; i < length; i++) view.setFloat64(start + 8 * i, array[i] as number, true);
  return true;
}

export function newArray(length: number): unknown[] {
  return new Array<unknown>(length > MAX_PRESIZED_LENGTH ? 0 : length);
}

// These two do not call `newArray`. V8 remembers what the arrays that one line creates have held. Those of `newArray`
// have held objects, so it would store each number as an object of its own.

export function readInt32s(view: DataView, start: number, length: number): number[] {
  const array = new Array<number>(length > MAX_PRESIZED_LENGTH ? 0 : length);
  for (let i = 0; i < length; i++) array[i] = view.getInt32(start + 4 * i, true);
  return array;
}

export function readFloat64s(view: DataView, start: number, length: number): number[] {
  const array = new Array<number>(length > MAX_PRESIZED_LENGTH ? 0 : length);
  for (let i = 0; i < length; i++) array[i] = view.getFloat64(start + 8 * i, true);
  return array;
}
