import type { ByteWriter } from '../codec/byte-writer.js';

// The text of a partitioned output on its way to the folder. Each piece follows a line with its length in bytes, its
// kind and its key. Partial outputs hold these bytes: a change here needs a new version of the checkpoint's format.

/**
 * `Header` is what every file begins with. An earlier run's files come as `Break`, which begins the next file of its
 * key, and `Rest`, which belongs to that file however large it gets. What follows a `Cut` is the output of a last record without a
 * line end, and its text is the mark before that.
 */
export const PieceKind = { Record: ' ', Header: '!', Break: '>', Rest: '+', Cut: '|' } as const;

export function tagOf(length: number, kind: string, key = ''): string {
  return `${length}${kind}${key}\n`;
}

const [ZERO, LF] = [48, 10];
const RECORD = PieceKind.Record.charCodeAt(0);

/** Puts a record's tag in front of the last `length` bytes of `out`. */
export function insertTag(out: ByteWriter, length: number, key: Buffer): void {
  let digitCount = 1;
  for (let power = 10; power <= length; power *= 10) digitCount++;
  const tagLength = digitCount + key.length + 2;
  const start = out.claim(tagLength) - length;
  const { bytes } = out;
  bytes.copyWithin(start + tagLength, start, start + length);
  let at = start + digitCount;
  for (let rest = length, digit = at - 1; digit >= start; digit--, rest = (rest / 10) | 0)
    bytes[digit] = ZERO + (rest % 10);
  bytes[at++] = RECORD;
  for (let i = 0; i < key.length; i++) bytes[at++] = key[i]!;
  bytes[at] = LF;
}

/** Steps through tagged text without an object for each piece. */
export class TagReader {
  /** The current piece: its kind as a character's code, where its key and its text start, and where it ends. */
  kind = 0;
  keyStart = 0;
  textStart = 0;
  end: number;
  /** A hash of its key. */
  hash = 0;
  /** After the last whole piece: how many bytes the next one needs at least. */
  neededBytes = 0;

  constructor(
    readonly bytes: Buffer,
    start = 0,
    private readonly limit = bytes.length,
  ) {
    this.end = start;
  }

  get key(): string {
    return this.bytes.toString('utf8', this.keyStart, this.textStart - 1);
  }

  /** Gives false if no whole piece is left. */
  next(): boolean {
    const { bytes, limit } = this;
    let at = this.end;
    let length = 0;
    for (let digit; at < limit && (digit = (bytes[at]! - ZERO) >>> 0) < 10; at++)
      length = 10 * length + digit;
    const keyStart = at + 1;
    let hash = 0;
    for (at = keyStart; at < limit && bytes[at] !== LF; at++) hash = (Math.imul(hash, 131) + bytes[at]!) | 0;
    this.neededBytes = at + 1 + length - this.end;
    if (at + 1 + length > limit) return false;
    this.kind = bytes[keyStart - 1]!;
    this.keyStart = keyStart;
    this.textStart = at + 1;
    this.end = at + 1 + length;
    this.hash = hash & 0x3fffffff;
    return true;
  }
}
