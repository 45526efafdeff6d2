import { types } from 'node:util';
import { ByteWriter } from './byte-writer.js';
import { Tag } from './tags.js';
import { checkSize, serialize } from './v8-values.js';

// V8's serializer costs microseconds to set up, so small plain data is written by hand.
// Past these bounds the set-up no longer matters, and V8 takes the whole value.
const MAX_OBJECTS = 64;
const MAX_MEMBERS = 64;
const MAX_SHORT_STRING = 48;
const BEYOND_LATIN1 = /[\u0100-\uffff]/;
const { isProxy } = types;

/** Appends `value` by the structured clone rules. If it throws, nothing was appended. */
export function writeValue(out: ByteWriter, value: unknown): void {
  const { length } = out;
  try {
    if (
      typeof value === 'object' && value !== null ? writeObject(out, value, []) : writePrimitive(out, value)
    ) {
      checkSize(out.length - length);
      return;
    }
    out.length = length;
    const bytes = serialize(value);
    const offset = claimSized(out, Tag.V8, bytes.length);
    out.bytes.set(bytes, offset);
  } catch (error) {
    out.length = length;
    throw error;
  }
}

export function encodeValue(value: unknown): Buffer {
  const out = new ByteWriter(128);
  writeValue(out, value);
  return out.written();
}

/** Appends all of a buffer's encoding but its bytes, for a caller that sends those from where they are. */
export function writeBufferHead(out: ByteWriter, buffer: Buffer): void {
  checkSize(buffer.length);
  const offset = claimTagged(out, Tag.Buffer, 4);
  out.view.setUint32(offset, buffer.length, true);
}

function claimTagged(out: ByteWriter, tag: number, size: number): number {
  const offset = out.claim(1 + size);
  out.bytes[offset] = tag;
  return offset + 1;
}

function claimSized(out: ByteWriter, tag: number, size: number): number {
  checkSize(size);
  const offset = claimTagged(out, tag, 4 + size);
  out.view.setUint32(offset, size, true);
  return offset + 4;
}

function writePrimitive(out: ByteWriter, value: unknown): boolean {
  if (typeof value === 'number') writeNumber(out, value);
  else if (typeof value === 'string') writeString(out, value);
  else if (typeof value === 'boolean') claimTagged(out, value ? Tag.True : Tag.False, 0);
  else if (value === undefined) claimTagged(out, Tag.Undefined, 0);
  else if (value === null) claimTagged(out, Tag.Null, 0);
  else return false;
  return true;
}

function writeNumber(out: ByteWriter, value: number): void {
  if (Object.is(value | 0, value)) {
    const offset = claimTagged(out, Tag.Int32, 4);
    out.view.setInt32(offset, value, true);
  } else {
    const offset = claimTagged(out, Tag.Float64, 8);
    out.view.setFloat64(offset, value, true);
  }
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
  // Not UTF-8, which cannot hold half a surrogate pair.
  const wide = BEYOND_LATIN1.test(text);
  const size = wide ? 2 * length : length;
  const offset = claimSized(out, wide ? Tag.Utf16 : Tag.Latin1, size);
  out.bytes.write(text, offset, size, wide ? 'utf16le' : 'latin1');
}

function writeMember(out: ByteWriter, value: unknown, seen: object[]): boolean {
  return typeof value === 'object' && value !== null
    ? writeObject(out, value, seen)
    : writePrimitive(out, value);
}

/** Gives false on anything but a small tree of plain data. */
function writeObject(out: ByteWriter, value: object, seen: object[]): boolean {
  if (seen.length === MAX_OBJECTS || seen.includes(value) || isProxy(value)) return false;
  seen.push(value);
  if (Array.isArray(value)) return writeArray(out, value, seen);
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype) return writePlainObject(out, value as Record<string, unknown>, seen);
  if (prototype !== Buffer.prototype) return false;
  const offset = claimSized(out, Tag.Buffer, (value as Buffer).length);
  out.bytes.set(value as Buffer, offset);
  return true;
}

function writeArray(out: ByteWriter, array: unknown[], seen: object[]): boolean {
  const { length } = array;
  if (length > MAX_MEMBERS || Object.values(array).length !== length) return false;
  const offset = claimTagged(out, Tag.Array, 1);
  out.bytes[offset] = length;
  for (let i = 0; i < length; i++) {
    const item = array[i];
    // A hole and a named property cancel out in the count above.
    if (item === undefined && !(i in array)) return false;
    if (!writeMember(out, item, seen)) return false;
  }
  return true;
}

function writePlainObject(out: ByteWriter, object: Record<string, unknown>, seen: object[]): boolean {
  const countAt = claimTagged(out, Tag.Object, 1) - out.start;
  let count = 0;
  // V8 reads properties fastest in this form of loop.
  for (const key in object) {
    if (!Object.prototype.hasOwnProperty.call(object, key)) continue;
    if (key === '__proto__' || ++count > MAX_MEMBERS) return false;
    writeString(out, key);
    if (!writeMember(out, object[key], seen)) return false;
  }
  out.bytes[out.start + countAt] = count;
  return true;
}
