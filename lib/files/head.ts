import { isUtf8 } from 'node:buffer';
import type { Head, Line, SniffHead } from '../formats/format.js';
import { type OnRecord, RecordScanner, type Rest, type ScanRules } from '../formats/record-scanner.js';
import type { Warn } from '../protocol/messages.js';

/** A sniffer gets no more text than this, unless that is a single line. */
const MAX_SAMPLE_LENGTH = 4 * 1024 * 1024;
const MAX_SAMPLE_LINES = 10_000;
/** Most heads are known after a line or a few, so a chunk is scanned in slices, which double from this size. */
const FIRST_SLICE_BYTES = 256;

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

  constructor(
    { skipLines, maxRecordMb }: Pick<ScanRules, 'skipLines' | 'maxRecordMb'>,
    private readonly sniff: SniffHead,
    private readonly warn: Warn,
    /** Whether bytes that are not UTF-8 fail only their record. */
    private readonly isLenient: boolean,
  ) {
    this.#scanner = new RecordScanner({ skipLines, maxRecordMb, skipsBlank: true });
  }

  /** Gives the head once the sniffer has seen enough. No chunk means that the file has ended, and then it always does. */
  async push(chunk: Buffer | undefined): Promise<Head | undefined> {
    const [scanner, lines] = [this.#scanner, this.#lines];
    let head: ReturnType<SniffHead>;
    if (lines.length === 0) {
      this.sampled = scanner.rest;
      head = this.sniff(lines, false, this.warn, false);
    }
    if (chunk) this.sampled.chunks.push(chunk);
    for (let at = 0, end; !head && (at === 0 || at < (chunk?.length ?? 0)); at = end) {
      end = 2 * at + FIRST_SLICE_BYTES;
      const found: [bytes: Buffer, number: number][] = [];
      const take: OnRecord = (bytes, from, to, number) => found.push([bytes.subarray(from, to), number]);
      let fault: { error: unknown } | undefined;
      try {
        if (chunk) scanner.push(chunk.subarray(at, end), take);
        else scanner.end(take);
      } catch (error) {
        fault = { error };
      }
      for (const [bytes, number] of found) {
        head = this.#show(bytes, number);
        if (head instanceof Promise) head = await head;
        // A fault below the head is ignored here. The reader meets it again, after the records before it.
        if (head) return head;
      }
      if (fault) throw fault.error;
    }
    const isAll = !chunk || scanner.line > (lines[0]?.number ?? Infinity) + MAX_SAMPLE_LINES;
    return head ?? (isAll ? this.sniff(lines, true, this.warn, !chunk) : undefined);
  }

  #show(bytes: Buffer, number: number): ReturnType<SniffHead> {
    const isValid = isUtf8(bytes);
    if (!isValid && !this.isLenient) throw new NotUtf8(number);
    const text = bytes.toString();
    const count = this.#lines.push(isValid ? { text, number } : { text, number, isInvalidUtf8: true });
    this.#length += bytes.length;
    return this.sniff(this.#lines, count > 1 && this.#length > MAX_SAMPLE_LENGTH, this.warn, false);
  }
}
