import { isAscii, isUtf8 } from 'node:buffer';
import { describeSuggestion, InputFault } from '../formats/fault.js';
import type { Head } from '../formats/format.js';
import { RecordScanner, type Rest } from '../formats/record-scanner.js';
import type { Suggestion } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import { endOf, lineOf, sliceOf, startOf, taskAt, type TaskRange } from '../protocol/tasks.js';
import { BufferPool } from '../support/buffer-pool.js';
import { countMembers, nextMember, type Ranges } from '../support/ranges.js';
import { BlockBuilder, failInvalid, select, validCountOf } from './block.js';
import type { Chunks } from './decompress.js';
import { notUtf8 } from './encoding-advice.js';
import { HeadSampler, NotUtf8 } from './head.js';
import type { Input } from './input.js';
import { Inputs } from './inputs.js';
import { layoutSeeder } from './layouts.js';
import type { Description } from './options.js';

const DEFAULT_MAX_RECORD_MB = 64;

/** Reads the files of a description in turn, and gives their records in ranges, without parsing them. */
export class FileReader implements AsyncIterable<TaskRange[]> {
  /** Lends the chunks in which records lie. */
  readonly pool = new BufferPool();
  readonly inputs: Inputs;
  /** With UTF-8 stated, a record with other bytes fails alone. */
  readonly #isUtf8Stated: boolean;
  /** Of the file that is being read. */
  #head: Head | undefined;
  #hasNonAscii = false;
  readonly #seeded = layoutSeeder();
  #recordCount = 0;
  #selectedCount = 0;
  #estimatedTotal: number | undefined;
  /** The bytes of all files, or `NaN` if one is a stream. */
  #size = NaN;
  /** The bytes of the files that have been read to their end. */
  #finishedBytes = 0;
  #isClosed = false;
  /** A record without a line end waits here until it is known whether another follows. */
  #unterminated: TaskRange | undefined;

  /** With `only`, it leaves out the other indexes. It reads nothing before the first pull. */
  constructor(
    private readonly file: Description,
    private readonly only: Ranges | undefined,
    private readonly warn: Warn,
  ) {
    this.inputs = new Inputs(file.locations);
    const { encoding } = file.options;
    this.#isUtf8Stated = encoding !== undefined && new TextDecoder(encoding).encoding === 'utf-8';
  }

  /** Options with which the start of the present file and these lines of it are read. */
  suggestFor(text: string): Suggestion | undefined {
    return this.#head?.suggestFor?.(text);
  }

  /** How many records there may be in all, going by the bytes that have been read. */
  get estimatedTotal(): number | undefined {
    const total = this.#estimatedTotal;
    return this.only && total !== undefined ? countMembers(this.only, total) : total;
  }

  /** All the ranges of a block come in one step. */
  async *[Symbol.asyncIterator](): AsyncGenerator<TaskRange[]> {
    const inputs = this.inputs.check();
    this.#size = inputs.reduce((sum, { size = NaN }) => sum + size, 0);
    try {
      for (const input of inputs) {
        if (this.#isDone) break;
        // A pipe may stay silent for long.
        if (this.#unterminated && input.size === undefined) yield this.#takeUnterminated('inner');
        yield* this.#read(input);
        this.#finishedBytes += input.bytesUsed;
      }
    } catch (error) {
      if (this.#unterminated) yield this.#takeUnterminated('inner');
      throw error;
    }
    if (this.#unterminated) yield this.#takeUnterminated('last');
  }

  /** Also ends a read that is waiting. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await this.inputs.close();
  }

  get #isDone(): boolean {
    return (
      this.#isClosed || (this.only !== undefined && nextMember(this.only, this.#recordCount) === Infinity)
    );
  }

  async *#read(input: Input): AsyncGenerator<TaskRange[]> {
    const { encoding, maxRecordMb = DEFAULT_MAX_RECORD_MB } = this.file.options;
    let scanner: RecordScanner | undefined;
    [this.#head, this.#hasNonAscii] = [undefined, false];
    try {
      const chunks = input.text(encoding, this.pool);
      const [head, { line, chunks: sampled }] = await this.#readHead(input.name, chunks, maxRecordMb);
      this.#head = head;
      const builder = new BlockBuilder(input.name, this.#seeded(head.layout), this.#recordCount);
      const own = (scanner = new RecordScanner({ ...head.scanRules, maxRecordMb }, line));
      for (let chunk; !this.#isDone && (chunk = sampled.shift() ?? (await chunks.next()).value);) {
        const bytes = chunk;
        yield* this.#cut(input, builder, () => own.push(bytes, builder.add));
      }
      if (!this.#isDone) yield* this.#cut(input, builder, () => own.end(builder.add), true);
    } catch (error) {
      throw input.errorFor(this.#advised(error), scanner?.line ?? (input.bytesUsed > 0 ? 1 : undefined));
    } finally {
      await input.close();
    }
  }

  /** Also gives the bytes that it has taken from `chunks`, which have yet to be cut into records. */
  async #readHead(name: string, chunks: Chunks, maxRecordMb: number): Promise<[Head, Rest]> {
    const { format, options } = this.file;
    const { skipLines = 0 } = options;
    const samplerFor = (warn: Warn, isLenient: boolean): HeadSampler =>
      new HeadSampler({ skipLines, maxRecordMb }, format.sniffer(name, options), warn, isLenient);
    const sampler = samplerFor(this.warn, this.#isUtf8Stated);
    try {
      for (;;) {
        const head = sampler.push((await chunks.next()).value ?? undefined);
        if (head) return [head, sampler.sampled];
      }
    } catch (error) {
      if (!(error instanceof NotUtf8)) throw error;
      const { line, chunks: sampled } = sampler.sampled;
      const bytes = Buffer.concat(sampled);
      // The last line may end in the middle of a letter.
      const wholeLines = bytes.subarray(0, bytes.lastIndexOf(10) + 1);
      const near = isUtf8(wholeLines) ? bytes : wholeLines;
      throw notUtf8(error.line, near, false, (encoding) => {
        const text = new TextDecoder(encoding).decode(near, { stream: true });
        const trial = samplerFor(() => undefined, true);
        try {
          if (!trial.push(Buffer.from('\n'.repeat(line - 1) + text))) trial.push(undefined);
          return { encoding };
        } catch (fault) {
          return { encoding, ...(fault instanceof InputFault && fault.suggestion) };
        }
      });
    }
  }

  /** Gives the records before a fault, and then throws it. */
  *#cut(input: Input, builder: BlockBuilder, step: () => void, isEnd = false): Generator<TaskRange[]> {
    let fault: { error: unknown } | undefined;
    try {
      step();
    } catch (error) {
      fault = { error };
    }
    const found = builder.take();
    this.#recordCount = builder.index;
    const estimate = Math.ceil((this.#recordCount * this.#size) / (this.#finishedBytes + input.bytesUsed));
    this.#estimatedTotal = estimate > 0 ? estimate : undefined;

    for (const records of found) {
      const selected = this.#selected(records);
      const [valid, invalid] = this.#isUtf8Stated
        ? [selected.flatMap(failInvalid)]
        : this.#untilInvalid(selected);
      if (valid.length > 0 && this.#unterminated) yield this.#takeUnterminated('inner');
      if (isEnd) this.#unterminated ??= valid.pop();
      if (valid.length > 0) yield valid;
      if (invalid) throw invalid;
    }
    if (fault && !this.#isDone) throw fault.error;
  }

  #takeUnterminated(unterminated: 'inner' | 'last'): TaskRange[] {
    const record = this.#unterminated!;
    this.#unterminated = undefined;
    return [{ ...record, block: { ...record.block, unterminated } }];
  }

  #untilInvalid(ranges: TaskRange[]): [valid: TaskRange[], fault?: InputFault] {
    const valid: TaskRange[] = [];
    for (const range of ranges) {
      const count = validCountOf(range);
      const { bytes } = range.block;
      if (count > 0) {
        valid.push(sliceOf(range, 0, count));
        this.#hasNonAscii ||= !isAscii(bytes.subarray(startOf(range), endOf(range, count - 1)));
      }
      if (count === range.count) continue;
      const near = bytes.subarray(startOf(range, count), endOf(range, range.count - 1));
      // The head has been read, so it needs no other options.
      return [
        valid,
        notUtf8(lineOf(taskAt(range, count)), near, this.#hasNonAscii, (encoding) => ({ encoding })),
      ];
    }
    return [valid];
  }

  /** A quote that is not closed far below the head gets the same advice as one within it. */
  #advised(error: unknown): unknown {
    if (!(error instanceof InputFault) || error.excerpt === undefined) return error;
    const suggestion = this.suggestFor(error.excerpt);
    if (!suggestion) return error;
    const message = `${error.message} Its start and these lines fit if you set ${describeSuggestion(suggestion)}.`;
    return new InputFault(message, error.line, { suggestion });
  }

  #selected(records: TaskRange): TaskRange[] {
    const { only } = this;
    if (!only) return [records];
    const ranges = select(records, (index) => nextMember(only, index) === index, this.#selectedCount);
    for (const { count } of ranges) this.#selectedCount += count;
    this.pool.giveBack(records.block.bytes);
    return ranges;
  }
}
