import type { ByteWriter } from '../codec/byte-writer.js';

// Each function here writes into `bytes` at `at`, and gives where it has ended. That is `UNUSUAL` if it has met something
// that is left to `JSON.stringify`, or has run out of room.

const UNUSUAL = -1;
/** For more than these, `JSON.stringify` is as quick. The room also ends a cycle. */
const [ROOM, MAX_STRING_LENGTH] = [256, 96];
/** A value may begin at the end of the room. This holds it, and a closing bracket for each byte before it. */
const SPARE_BYTES = 3 * MAX_STRING_LENGTH + ROOM + 8;
/** Records are mostly alike, so this many are not tried after one that was unusual. */
const SKIPPED_COUNT = 32;

const LINE_END = 0x0a;
const QUOTE = 0x22;
const COMMA = 0x2c;
const MINUS = 0x2d;
const POINT = 0x2e;
const ZERO = 0x30;
const COLON = 0x3a;
const OPEN_BRACKET = 0x5b;
const BACKSLASH = 0x5c;
const CLOSE_BRACKET = 0x5d;
const OPEN_BRACE = 0x7b;
const CLOSE_BRACE = 0x7d;

/** Gives a function that appends a line with the bytes of `JSON.stringify`, if a value is small and plain, and says whether it has. */
export function jsonLineWriter(): (out: ByteWriter, value: unknown) => boolean {
  let toSkip = 0;
  return (out, value) => {
    if (toSkip > 0) return (toSkip--, false);
    out.reserve(ROOM + SPARE_BYTES);
    const { bytes } = out;
    const end = writeValue(bytes, out.end, out.end + ROOM, value);
    if (end === UNUSUAL) return ((toSkip = SKIPPED_COUNT), false);
    bytes[end] = LINE_END;
    out.end = end + 1;
    return true;
  };
}

function writeValue(bytes: Buffer, at: number, limit: number, value: unknown): number {
  if (at > limit) return UNUSUAL;
  if (typeof value === 'string') return writeString(bytes, at, value);
  if (typeof value === 'number') return writeNumber(bytes, at, value);
  if (typeof value === 'boolean' || value === null) return writeAscii(bytes, at, String(value));
  if (typeof value !== 'object' || (value as { toJSON?: unknown }).toJSON !== undefined) return UNUSUAL;
  if (Array.isArray(value)) return writeArray(bytes, at, limit, value);
  return Object.getPrototypeOf(value) === Object.prototype
    ? writeObject(bytes, at, limit, value as Record<string, unknown>)
    : UNUSUAL;
}

function writeArray(bytes: Buffer, at: number, limit: number, array: unknown[]): number {
  bytes[at++] = OPEN_BRACKET;
  for (let i = 0, { length } = array; i < length; i++) {
    if (i > 0) bytes[at++] = COMMA;
    if ((at = writeValue(bytes, at, limit, array[i])) === UNUSUAL) return UNUSUAL;
  }
  bytes[at] = CLOSE_BRACKET;
  return at + 1;
}

function writeObject(bytes: Buffer, at: number, limit: number, object: Record<string, unknown>): number {
  bytes[at++] = OPEN_BRACE;
  const start = at;
  for (const key in object) {
    // Within `for in`, V8 drops this call, which it does not for `Object.hasOwn`.
    if (!Object.prototype.hasOwnProperty.call(object, key)) continue;
    const member = object[key];
    if (member === undefined) continue;
    if (at > start) bytes[at++] = COMMA;
    if (at > limit || (at = writeString(bytes, at, key)) === UNUSUAL) return UNUSUAL;
    bytes[at++] = COLON;
    if ((at = writeValue(bytes, at, limit, member)) === UNUSUAL) return UNUSUAL;
  }
  bytes[at] = CLOSE_BRACE;
  return at + 1;
}

function writeString(bytes: Buffer, at: number, text: string): number {
  const { length } = text;
  if (length > MAX_STRING_LENGTH) return UNUSUAL;
  bytes[at++] = QUOTE;
  for (let i = 0; i < length; i++) {
    const code = text.charCodeAt(i);
    if (code < 0x80) {
      if (code < 0x20) return UNUSUAL;
      if (code === QUOTE || code === BACKSLASH) bytes[at++] = BACKSLASH;
      bytes[at++] = code;
      continue;
    }
    if (code < 0x800) bytes[at++] = 0xc0 | (code >> 6);
    else if (code >= 0xd800 && code < 0xe000) return UNUSUAL;
    else {
      bytes[at++] = 0xe0 | (code >> 12);
      bytes[at++] = 0x80 | ((code >> 6) & 0x3f);
    }
    bytes[at++] = 0x80 | (code & 0x3f);
  }
  bytes[at] = QUOTE;
  return at + 1;
}

/** A decimal of up to 15 digits is the shortest text that gives its double, so it is the one that JavaScript prints. */
function writeNumber(bytes: Buffer, at: number, value: number): number {
  if (value < 0) bytes[at++] = MINUS;
  const size = Math.abs(value);
  if (size >= 1e9) return Number.isFinite(size) ? writeAscii(bytes, at, String(size)) : UNUSUAL;
  const whole = size | 0;
  at = writeDigits(bytes, at, whole);
  if (whole === size) return at;
  const millionths = Math.round(size * 1e6);
  if (millionths / 1e6 !== size) return UNUSUAL;
  // The leading 1 keeps the zeros behind the point, which then takes its place.
  let end = writeDigits(bytes, at, (millionths - (whole - 1) * 1e6) | 0);
  bytes[at] = POINT;
  while (bytes[end - 1] === ZERO) end--;
  return end;
}

function writeDigits(bytes: Buffer, at: number, value: number): number {
  let end = at + 1;
  for (let power = 10; power <= value; power *= 10) end++;
  for (let digit = end - 1; digit >= at; digit--, value = (value / 10) | 0)
    bytes[digit] = ZERO + (value % 10);
  return end;
}

function writeAscii(bytes: Buffer, at: number, text: string): number {
  for (let i = 0; i < text.length; i++) bytes[at++] = text.charCodeAt(i);
  return at;
}
