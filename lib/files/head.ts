import { isUtf8 } from 'node:buffer';
import type { Head, Line, SniffHead } from '../formats/format.js';
import { RecordScanner, type Rest, type ScanRules } from '../formats/record-scanner.js';
import type { Warn } from '../protocol/messages.js';

/** A sniffer gets no more text than this, unless that is a single line. */
const MAX_SAMPLE_LENGTH = 4 * 1024 * 1024;
const MAX_SAMPLE_LINES = 10_000;

/** Bytes that are not UTF-8, in the first lines. The reader makes advice of it. */
export class NotUtf8 extends Error {
  constructor(readonly line: number) {
    super();
  }
}

/** Shows a sniffer the first lines of a file, one by one, so that its answer does not depend on how the bytes arrive. */
export class HeadSampler {
  /** The bytes that must be cut again for their records. They begin just before the first line that the sniffer was shown. */
  sampled: Rest = { line: 1, chunks: [] };
  readonly #scanner: RecordScanner;
  readonly #lines: Line[] = [];
  #length = 0;
  #head: Head | undefined;

  constructor(
    rules: Pick<ScanRules, 'skipLines' | 'maxRecordMb'>,
    private readonly sniff: SniffHead,
    private readonly warn: Warn,
    /** Whether bytes that are not UTF-8 fail only their record. */
    private readonly isLenient: boolean,
  ) {
    this.#scanner = new RecordScanner({ ...rules, skipsBlank: true });
    this.#head = sniff([], false, warn, false);
  }

  /** Gives the head once the sniffer has seen enough. No chunk means that the file has ended, and then it always does. */
  push(chunk: Buffer | undefined): Head | undefined {
    if (this.#lines.length === 0) this.sampled = this.#scanner.rest;
    if (chunk) this.sampled.chunks.push(Buffer.from(chunk));
    if (this.#head) return this.#head;
    try {
      if (chunk) this.#scanner.push(chunk, this.#take);
      else this.#scanner.end(this.#take);
    } catch (error) {
      // A fault below the head is ignored here. The reader meets it again, after the records before it.
      if (!this.#head) throw error;
    }
    const isAll = !chunk || this.#scanner.line > (this.#lines[0]?.number ?? Infinity) + MAX_SAMPLE_LINES;
    return this.#head ?? (isAll ? this.sniff(this.#lines, true, this.warn, !chunk) : undefined);
  }

  readonly #take = (bytes: Buffer, start: number, end: number, number: number): void => {
    if (this.#head) return;
    const isValid = isUtf8(bytes.subarray(start, end));
    if (!isValid && !this.isLenient) throw new NotUtf8(number);
    const count = this.#lines.push({
      text: bytes.toString('utf8', start, end),
      number,
      ...(!isValid && { isInvalidUtf8: true }),
    });
    this.#length += end - start;
    const isAll = count > 1 && this.#length > MAX_SAMPLE_LENGTH;
    this.#head = this.sniff(this.#lines, isAll, this.warn, false);
  };
}
