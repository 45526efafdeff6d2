import type { ByteWriter } from './byte-writer.js';
import { checkSize } from './clone-error.js';
import { Tag } from './tags.js';

// The bytes that both writers of values use.

const BEYOND_LATIN1 = /[\u0100-\uffff]/;

/** Appends a tag and `size` unwritten bytes, and gives the offset of those. */
export function claimTagged(out: ByteWriter, tag: number, size: number): number {
  const offset = out.claim(1 + size);
  out.bytes[offset] = tag;
  return offset + 1;
}

export function claimSized(out: ByteWriter, tag: number, size: number): number {
  checkSize(size);
  const offset = claimTagged(out, tag, 4 + size);
  out.view.setUint32(offset, size, true);
  return offset + 4;
}

/** Gives false for a string, a `BigInt`, a symbol, a function or an object. */
export function writeSimple(out: ByteWriter, value: unknown): boolean {
  if (typeof value === 'number') writeNumber(out, value);
  else if (typeof value === 'boolean') claimTagged(out, value ? Tag.True : Tag.False, 0);
  else if (value === undefined) claimTagged(out, Tag.Undefined, 0);
  else if (value === null) claimTagged(out, Tag.Null, 0);
  else return false;
  return true;
}

export function writeNumber(out: ByteWriter, value: number): void {
  if ((value | 0) === value && (value !== 0 || 1 / value > 0)) {
    const offset = claimTagged(out, Tag.Int32, 4);
    out.view.setInt32(offset, value, true);
  } else {
    const offset = claimTagged(out, Tag.Float64, 8);
    out.view.setFloat64(offset, value, true);
  }
}

/** In Latin-1 or else UTF-16. UTF-8 is no choice, since it cannot hold half a surrogate pair. */
export function byteLengthOf(text: string): number {
  return BEYOND_LATIN1.test(text) ? 2 * text.length : text.length;
}

export function writeLongString(out: ByteWriter, text: string, size = byteLengthOf(text)): void {
  const isWide = size > text.length;
  const offset = claimSized(out, isWide ? Tag.Utf16 : Tag.Latin1, size);
  out.bytes.write(text, offset, size, isWide ? 'utf16le' : 'latin1');
}

export function writeBytes(out: ByteWriter, bytes: Uint8Array, tag: number = Tag.Buffer): void {
  const offset = claimSized(out, tag, bytes.length);
  out.bytes.set(bytes, offset);
}
