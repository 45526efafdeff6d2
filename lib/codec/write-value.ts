// This folder turns values into bytes and back. What a copy will lack is a *loss*, which gives a warning.
//
// A value is written in one of two forms. A small *tree* of plain data is written straight out, since the tables that a
// *graph* needs would triple the cost of such a task. Anything else is written by `GraphWriter`, which also explains why
// a value is refused. V8's serializer would turn a `URL` or an object with private fields into `{}` without a word, and
// is no quicker. msgpackr changes `-0`, holes in arrays and lone surrogates.

import { types } from 'node:util';
import { isDense } from './arrays.js';
import { ByteWriter } from './byte-writer.js';
import { type Fields, GraphWriter } from './graph-writer.js';
import type { OnLoss } from './loss.js';
import { claimTagged, writeBytes, writeLongString, writeSimple } from './primitives.js';
import { Tag } from './tags.js';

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
    if (writeTree(out, value, [], length + MAX_TREE_BYTES)) return;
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

/**
 * Gives false on anything but a small tree of plain data. `seen` holds the tree's objects so far, and `limit` is the
 * length that `out` may reach. A string or `Buffer` that is the whole value has no such limit.
 */
function writeTree(out: ByteWriter, value: unknown, seen: object[], limit: number): boolean {
  const isRoot = seen.length === 0;
  if (typeof value === 'string') {
    if (!isRoot && out.length + value.length > limit) return false;
    writeString(out, value);
    return true;
  }
  if (typeof value !== 'object' || value === null) return writeSimple(out, value);
  if (seen.length === MAX_OBJECTS || seen.includes(value) || isProxy(value)) return false;
  seen.push(value);
  const prototype: unknown = Object.getPrototypeOf(value);
  if (Array.isArray(value)) return prototype === Array.prototype && writeArray(out, value, seen, limit);
  if (prototype === Object.prototype) return writeFields(out, value as Fields, seen, limit);
  if (!isPlainBuffer(value) || (!isRoot && out.length + value.length > limit)) return false;
  writeBytes(out, value);
  return true;
}

function writeArray(out: ByteWriter, array: unknown[], seen: object[], limit: number): boolean {
  const { length } = array;
  if (length > MAX_MEMBERS || !isDense(array)) return false;
  const offset = claimTagged(out, Tag.Array, 1);
  out.bytes[offset] = length;
  for (let i = 0; i < length; i++) if (!writeTree(out, array[i], seen, limit)) return false;
  return true;
}

function writeFields(out: ByteWriter, object: Fields, seen: object[], limit: number): boolean {
  const countAt = claimTagged(out, Tag.Object, 1) - out.start;
  let count = 0;
  // V8 reads properties fastest in this form of loop.
  for (const key in object) {
    if (!Object.prototype.hasOwnProperty.call(object, key)) continue;
    if (key === '__proto__' || ++count > MAX_MEMBERS) return false;
    writeString(out, key);
    if (!writeTree(out, object[key], seen, limit)) return false;
  }
  out.bytes[out.start + countAt] = count;
  return true;
}
