// bgzip writes a gzip member for each block, so a file that is cut between two is valid gzip. A whole one ends with an empty block.

const MAX_BLOCK_BYTES = 65_536;
/** The extra field in a block's header, which the block's length follows. */
const FIELD = Buffer.from('BC\x02\0', 'latin1');
const FIELD_AT = 12;
const HEADER_BYTES = 18;

export function isBgzip(bytes: Buffer): boolean {
  return bytes[3] === 4 && bytes.subarray(FIELD_AT, FIELD_AT + FIELD.length).equals(FIELD);
}

/** Is shown the bytes of a gzip file, and keeps the last ones if that is from bgzip. */
export class BgzipEnd {
  #isBgzip: boolean | undefined;
  #tail: Buffer = Buffer.alloc(0);

  add(chunk: Buffer): void {
    if (this.#isBgzip === false) return;
    const bytes = Buffer.concat([this.#tail, chunk]);
    if (bytes.length >= HEADER_BYTES) this.#isBgzip ??= isBgzip(bytes);
    this.#tail = bytes.subarray(this.#isBgzip === false ? bytes.length : -MAX_BLOCK_BYTES);
  }

  /** Whether the last member is a block with text. Plain gzip may have been appended, which has no mark. */
  get isMissing(): boolean {
    const tail = this.#tail;
    for (let at = tail.indexOf(FIELD); at >= 0; at = tail.indexOf(FIELD, at + 1)) {
      const length = tail.length - (at - FIELD_AT);
      if (length > HEADER_BYTES && tail.readUInt16LE(at + FIELD.length) === length - 1)
        return tail.readUInt32LE(tail.length - 4) > 0;
    }
    return false;
  }
}
