import { ByteWriter } from './byte-writer.js';
import { readGraph } from './graph-reader.js';
import { GraphWriter } from './graph-writer.js';
import { Tag } from './tags.js';
import { deserialize } from './v8-values.js';

// Reading a tree runs no foreign code, so one cursor serves every call.
let cursor = 0;

// Tasks repeat their keys and short words. One that is known needs no memory, and is far quicker as a key.
const MAX_WORD = 7;
const knownWords = new Array<string>(512).fill('');
const wordCodes = new Int32Array(2 * knownWords.length);

/** Decodes the value at `offset`. The result shares no memory with `bytes`. */
export function readValue(bytes: Buffer, offset = 0): unknown {
  cursor = offset;
  return read(bytes);
}

function skip(count: number): number {
  const offset = cursor;
  cursor += count;
  return offset;
}

function readByte(bytes: Buffer): number {
  return bytes[cursor++] ?? 255;
}

function readInt32(bytes: Buffer): number {
  const at = skip(4);
  return bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24);
}

function readSized(bytes: Buffer): Buffer {
  const start = skip(readInt32(bytes) >>> 0);
  return bytes.subarray(start, cursor);
}

/** Never a part of Node's pool, so that `new Float32Array(buffer.buffer)` sees these bytes and no others. */
function readBuffer(bytes: Buffer): Buffer {
  const content = readSized(bytes);
  const buffer = Buffer.allocUnsafeSlow(content.length);
  buffer.set(content);
  return buffer;
}

function readText(bytes: Buffer, encoding: BufferEncoding): string {
  const start = skip(readInt32(bytes) >>> 0);
  return bytes.toString(encoding, start, cursor);
}

function read(bytes: Buffer): unknown {
  const tag = readByte(bytes);
  switch (tag) {
    case Tag.Int32:
      return readInt32(bytes);
    case Tag.ShortLatin1: {
      const length = readByte(bytes);
      return length <= MAX_WORD ? readWord(bytes, length) : readShortString(bytes, length);
    }
    case Tag.Object: {
      const object: Record<string, unknown> = {};
      for (let left = readByte(bytes); left > 0; left--) object[readKey(bytes)] = read(bytes);
      return object;
    }
    case Tag.Array: {
      const array = new Array<unknown>(readByte(bytes));
      for (let i = 0; i < array.length; i++) array[i] = read(bytes);
      return array;
    }
    case Tag.Float64:
      return bytes.readDoubleLE(skip(8));
    case Tag.Undefined:
      return undefined;
    case Tag.Null:
      return null;
    case Tag.False:
      return false;
    case Tag.True:
      return true;
    case Tag.Latin1:
      return readText(bytes, 'latin1');
    case Tag.Utf16:
      return readText(bytes, 'utf16le');
    case Tag.Buffer:
      return readBuffer(bytes);
    case Tag.Graph:
      return readGraph(bytes, cursor);
    case Tag.V8:
      return inThisRealm(deserialize(readSized(bytes)));
    default:
      throw new Error(`the encoded value has an unknown tag, ${tag}`);
  }
}

/** Under Jest this code runs in a sandbox, and V8 makes objects of the classes outside it. */
function inThisRealm(value: unknown): unknown {
  return typeof value !== 'object' || value instanceof Object || value === null
    ? value
    : readGraph(encodeGraph(value), 1);
}

function encodeGraph(value: unknown): Buffer {
  const out = new ByteWriter(1024);
  new GraphWriter(out, 'value').writeRoot(value);
  return out.written();
}

// One array for each length: building a short string from codes avoids a call into C++.
const codeLists = Array.from({ length: 25 }, (_, length) => new Array<number>(length).fill(0));

function readShortString(bytes: Buffer, length: number): string {
  const start = skip(length);
  const codes = codeLists[length];
  if (!codes) return bytes.toString('latin1', start, cursor);
  for (let i = 0; i < length; i++) codes[i] = bytes[start + i] ?? 0;
  return String.fromCharCode(...codes);
}

function readKey(bytes: Buffer): string {
  if (bytes[cursor] !== Tag.ShortLatin1) return read(bytes) as string;
  cursor++;
  return readWord(bytes, readByte(bytes));
}

function readWord(bytes: Buffer, length: number): string {
  // Up to MAX_WORD letters fit into these two whole, behind their number. Of more they are a hash.
  let low = length;
  let high = 0;
  for (let i = 0; i < length; i++) {
    high = ((high << 8) | (high >>> 24)) ^ (low >>> 24);
    low = (low << 8) | bytes[cursor + i]!;
  }
  const slot = Math.imul(low ^ Math.imul(high, 31), 0x9e3779b1) >>> 23;
  const known = knownWords[slot]!;
  let same = wordCodes[2 * slot] === low && wordCodes[2 * slot + 1] === high && known.length === length;
  if (length > MAX_WORD)
    for (let i = 0; same && i < length; i++) same = known.charCodeAt(i) === bytes[cursor + i];
  if (same) {
    cursor += length;
    return known;
  }
  wordCodes[2 * slot] = low;
  wordCodes[2 * slot + 1] = high;
  return (knownWords[slot] = readShortString(bytes, length));
}
