const EMPTY = Buffer.alloc(0);

/**
 * Appends to a buffer. When it runs out of room, only the bytes from `start` on move to a new one,
 * so what was written before stays where its owners point to it.
 */
export class ByteWriter {
  bytes: Buffer = EMPTY;
  start = 0;
  end = 0;
  readonly #slabSize: number;

  constructor(slabSize: number) {
    this.#slabSize = slabSize;
  }

  /** The length of what lies between `start` and `end`. Unlike those two, it survives a move. */
  get length(): number {
    return this.end - this.start;
  }

  set length(length: number) {
    this.end = this.start + length;
  }

  /** Appends `count` unwritten bytes and gives their offset. Read `bytes` only afterwards. */
  claim(count: number): number {
    if (this.end + count > this.bytes.length) this.#move(count);
    const offset = this.end;
    this.end += count;
    return offset;
  }

  append(source: Buffer, start = 0, end = source.length): void {
    const offset = this.claim(end - start);
    source.copy(this.bytes, offset, start, end);
  }

  written(): Buffer {
    return this.bytes.subarray(this.start, this.end);
  }

  /** Starts again at the front. A buffer that one huge value has blown up is let go. */
  rewind(): void {
    if (this.bytes.length > 4 * 1024 * 1024) this.bytes = EMPTY;
    this.start = this.end = 0;
  }

  #move(count: number): void {
    const { length } = this;
    const bytes = Buffer.allocUnsafe(Math.max(this.#slabSize, 2 * length + count + 64));
    this.bytes.copy(bytes, 0, this.start, this.end);
    this.bytes = bytes;
    this.start = 0;
    this.end = length;
  }
}
