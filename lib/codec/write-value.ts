import { types } from 'node:util';
import { ByteWriter } from './byte-writer.js';
import { GraphWriter } from './graph-writer.js';
import type { OnLoss } from './loss.js';
import { claimTagged, writeBytes, writeLongString, writeSimple } from './primitives.js';
import { Tag } from './tags.js';

// A value is written in one of two forms. A small tree of plain data is written straight out, which needs no set-up.
// Anything else is written by `GraphWriter`, which also explains why a value is refused.
const MAX_OBJECTS = 64;
const MAX_MEMBERS = 64;
/** A larger value is left to the graph, which refuses one that is too large before it has copied it. */
const MAX_TREE_BYTES = 16 * 1024 * 1024;
const MAX_SHORT_STRING = 48;
const { isProxy, isSharedArrayBuffer } = types;

/** Appends `value`, and tells `onLoss` of each kind of part that does not travel whole. If it throws, nothing was appended. */
export function writeValue(out: ByteWriter, value: unknown, onLoss?: OnLoss): void {
  const { length } = out;
  try {
    if (typeof value === 'string') return writeString(out, value);
    if (
      typeof value === 'object' && value !== null
        ? writeObject(out, value, [], length)
        : writeSimple(out, value)
    )
      return;
    out.length = length;
    const losses = new GraphWriter(out, 'value').writeRoot(value);
    for (const loss of losses) onLoss?.(loss);
  } catch (error) {
    out.length = length;
    throw error;
  }
}

export function encodeValue(value: unknown, onLoss?: OnLoss): Buffer {
  const out = new ByteWriter(128);
  writeValue(out, value, onLoss);
  return out.written();
}

/** Whether `value` is encoded as its bytes and nothing else. */
function isPlainBuffer(value: object): value is Buffer {
  return (
    ArrayBuffer.isView(value) &&
    Object.getPrototypeOf(value) === Buffer.prototype &&
    !isSharedArrayBuffer(value.buffer)
  );
}

function writeString(out: ByteWriter, text: string): void {
  const { length } = text;
  if (length <= MAX_SHORT_STRING) {
    const offset = claimTagged(out, Tag.ShortLatin1, 1 + length);
    const { bytes } = out;
    bytes[offset] = length;
    let allBits = 0;
    for (let i = 0; i < length; i++) allBits |= bytes[offset + 1 + i] = text.charCodeAt(i);
    if (allBits < 256) return;
    out.end = offset - 1;
  }
  writeLongString(out, text);
}

/** `base` is the writer's length before the tree. */
function writeMember(out: ByteWriter, value: unknown, seen: object[], base: number): boolean {
  if (typeof value === 'object' && value !== null) return writeObject(out, value, seen, base);
  if (typeof value !== 'string') return writeSimple(out, value);
  if (out.length - base + value.length > MAX_TREE_BYTES) return false;
  writeString(out, value);
  return true;
}

/** Gives false on anything but a small tree of plain data. */
function writeObject(out: ByteWriter, value: object, seen: object[], base: number): boolean {
  if (seen.length === MAX_OBJECTS || seen.includes(value) || isProxy(value)) return false;
  const isRoot = seen.push(value) === 1;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (Array.isArray(value)) return prototype === Array.prototype && writeArray(out, value, seen, base);
  if (prototype === Object.prototype)
    return writePlainObject(out, value as Record<string, unknown>, seen, base);
  if (!isPlainBuffer(value) || (!isRoot && out.length - base + value.length > MAX_TREE_BYTES)) return false;
  writeBytes(out, value);
  return true;
}

function writeArray(out: ByteWriter, array: unknown[], seen: object[], base: number): boolean {
  const { length } = array;
  if (length > MAX_MEMBERS || Object.values(array).length !== length) return false;
  const offset = claimTagged(out, Tag.Array, 1);
  out.bytes[offset] = length;
  for (let i = 0; i < length; i++) {
    const item = array[i];
    // The count above is also right for an array with one hole and one named property.
    if (item === undefined && !(i in array)) return false;
    if (!writeMember(out, item, seen, base)) return false;
  }
  return true;
}

function writePlainObject(
  out: ByteWriter,
  object: Record<string, unknown>,
  seen: object[],
  base: number,
): boolean {
  const countAt = claimTagged(out, Tag.Object, 1) - out.start;
  let count = 0;
  // V8 reads properties fastest in this form of loop.
  for (const key in object) {
    if (!Object.prototype.hasOwnProperty.call(object, key)) continue;
    if (key === '__proto__' || ++count > MAX_MEMBERS) return false;
    writeString(out, key);
    if (!writeMember(out, object[key], seen, base)) return false;
  }
  out.bytes[out.start + countAt] = count;
  return true;
}
