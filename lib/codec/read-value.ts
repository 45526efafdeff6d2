import { readGraph } from './graph-reader.js';
import { decodeShortString, decodeWord, MAX_WORD } from './short-strings.js';
import { constantOf, Tag } from './tags.js';
import { deserialize } from './v8-values.js';
import { encodeValue } from './write-value.js';

// This file decodes small trees of plain data itself, and hands a graph to `readGraph`.

/** The next byte to read. Decoding a tree runs none of the user's code, so no other call can move it meanwhile. */
let cursor = 0;

/** Decodes the value at `offset`. The result shares no memory with `bytes`. */
export function readValue(bytes: Buffer, offset = 0): unknown {
  cursor = offset;
  return read(bytes);
}

/** Moves the cursor over `count` bytes, and gives the offset of the first. */
function skip(count: number): number {
  const offset = cursor;
  cursor += count;
  return offset;
}

/** Past the end it gives a number that is no tag, so that a value which is cut off fails to decode. */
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
      const start = skip(length);
      return length <= MAX_WORD ? decodeWord(bytes, start, length) : decodeShortString(bytes, start, length);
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
      return constantOf(tag);
  }
}

/**
 * Under Jest this code runs in a sandbox, but V8's deserializer makes objects of the classes outside it, which
 * fail `instanceof` there. Such a value is copied once more, by code within the sandbox.
 */
function inThisRealm(value: unknown): unknown {
  return typeof value !== 'object' || value instanceof Object ? value : readValue(encodeValue(value));
}

function readKey(bytes: Buffer): string {
  if (bytes[cursor] !== Tag.ShortLatin1) return read(bytes) as string;
  cursor++;
  const length = readByte(bytes);
  return decodeWord(bytes, skip(length), length);
}
