import { isAscii, isUtf8 } from 'node:buffer';
import { describeSuggestion, InputFault } from '../formats/fault.js';
import type { Head, Origin } from '../formats/format.js';
import { RecordScanner, type Rest } from '../formats/record-scanner.js';
import type { Layout } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import { endOf, lineOf, sliceOf, startOf, taskAt, type TaskRange } from '../protocol/tasks.js';
import { BlockBuilder, failInvalid, validCountOf } from './block.js';
import type { Chunks } from './decompress.js';
import { notUtf8 } from './encoding-advice.js';
import { HeadSampler, NotUtf8 } from './head.js';
import type { Input } from './input.js';
import { inputError } from './input-error.js';
import type { Description } from './options.js';

const DEFAULT_MAX_RECORD_MB = 64;

type Text = Iterator<Buffer, void> | Chunks;

/** Cuts the text of one file into records. */
export class Cutter {
  head: Head | undefined;
  /** Whether `next` has reached the end. A record that it gave then has no line end. */
  hasEnded = false;
  readonly #maxRecordMb: number;
  /** With UTF-8 stated, a record with other bytes fails alone. */
  readonly #isUtf8Stated: boolean;
  #cutting: { scanner: RecordScanner; builder: BlockBuilder; sampled: Buffer[]; chunks: Text } | undefined;
  #hasNonAscii = false;
  /** What lies behind the records that were given last: bad bytes in a wanted record, or text that cannot be cut. */
  #fault: { near: Buffer; line: number } | { error: unknown } | undefined;

  /** `index` is that of the next record, and `select` leaves those that are wanted. */
  constructor(
    private readonly file: Description,
    private readonly input: Input,
    private readonly origin: Origin,
    public index: number,
    private readonly select: (records: TaskRange) => TaskRange[],
  ) {
    const { encoding, maxRecordMb = DEFAULT_MAX_RECORD_MB } = file.options;
    this.#maxRecordMb = maxRecordMb;
    this.#isUtf8Stated = encoding !== undefined && new TextDecoder(encoding).encoding === 'utf-8';
  }

  get hasFault(): boolean {
    return this.#fault !== undefined;
  }

  errorFor(error: unknown): Error {
    const { input } = this;
    try {
      input.checkVersion?.();
    } catch (cause) {
      return inputError(input, cause);
    }
    return inputError(input, error, this.#cutting?.scanner.line ?? (input.bytesUsed > 0 ? 1 : undefined));
  }

  async readHead(chunks: Text, layoutOf: (input: Input, head: Head) => Layout, warn: Warn): Promise<void> {
    const sampler = this.#samplerFor(warn, this.#isUtf8Stated);
    try {
      while (!this.head) this.head = await sampler.push((await chunks.next()).value ?? undefined);
    } catch (error) {
      throw error instanceof NotUtf8 ? await this.#badHead(error.line, sampler.sampled) : error;
    }
    this.input.checkVersion?.();
    const layout = layoutOf(this.input, this.head);
    const warning = this.input.strays?.checkColumns(this.input.name, layout);
    if (warning) await warning;
    const { line, chunks: sampled } = sampler.sampled;
    const scanner = new RecordScanner({ maxRecordMb: this.#maxRecordMb, ...this.head.scanRules }, line);
    this.#cutting = {
      scanner,
      builder: new BlockBuilder(this.input.name, layout, this.index),
      sampled,
      chunks,
    };
  }

  /** Gives the wanted records of the next chunk, up to any fault. `throwFault` has to follow. */
  next(): TaskRange[] | Promise<TaskRange[]> {
    const { sampled, chunks } = this.#cutting!;
    const step = sampled.length > 0 ? { value: sampled.shift() } : chunks.next();
    return step instanceof Promise ? step.then(({ value }) => this.#cut(value)) : this.#cut(step.value);
  }

  #cut(chunk: Buffer | void): TaskRange[] {
    const { scanner, builder } = this.#cutting!;
    try {
      if (chunk) scanner.push(chunk, builder.add);
      else scanner.end(builder.add);
    } catch (error) {
      this.#fault = { error };
    }
    this.hasEnded = !chunk;
    const found = builder.take();
    this.index = builder.index;
    const selected = found.length === 1 ? this.select(found[0]!) : found.flatMap(this.select);
    return this.#isUtf8Stated ? selected.flatMap(failInvalid) : this.#untilInvalid(selected);
  }

  /** `isDone`: no further record is wanted, so it does not matter whether the rest can be cut. */
  async throwFault(isDone: boolean): Promise<void> {
    const fault = this.#fault;
    // The head has been read, so it needs no other options.
    if (fault && 'near' in fault)
      throw await notUtf8(fault.line, fault.near, this.#hasNonAscii, (encoding) => ({ encoding }));
    if (fault && !isDone) throw await this.#advised(fault.error);
  }

  #samplerFor(warn: Warn, isLenient: boolean): HeadSampler {
    const { format, options } = this.file;
    const rules = { skipLines: options.skipLines ?? 0, maxRecordMb: this.#maxRecordMb };
    return new HeadSampler(rules, format.sniffer(this.input.name, options, this.origin), warn, isLenient);
  }

  #badHead(badLine: number, { line, chunks }: Rest): Promise<InputFault> {
    const bytes = Buffer.concat(chunks);
    // The last line may end in the middle of a letter.
    const wholeLines = bytes.subarray(0, bytes.lastIndexOf(10) + 1);
    const near = isUtf8(wholeLines) ? bytes : wholeLines;
    return notUtf8(badLine, near, false, async (encoding) => {
      const text = new TextDecoder(encoding).decode(near, { stream: true });
      const trial = this.#samplerFor(() => undefined, true);
      try {
        if (!(await trial.push(Buffer.from('\n'.repeat(line - 1) + text)))) await trial.push(undefined);
        return { encoding };
      } catch (fault) {
        return { encoding, ...(fault instanceof InputFault && fault.suggestion) };
      }
    });
  }

  #untilInvalid(ranges: TaskRange[]): TaskRange[] {
    const valid: TaskRange[] = [];
    for (const range of ranges) {
      const count = validCountOf(range);
      const { bytes } = range.block;
      if (count > 0) {
        valid.push(sliceOf(range, 0, count));
        this.#hasNonAscii ||= !isAscii(bytes.subarray(startOf(range), endOf(range, count - 1)));
      }
      if (count === range.count) continue;
      const rest = bytes.subarray(startOf(range, count), endOf(range, range.count - 1));
      const near = this.hasEnded ? rest : Buffer.concat([rest, Buffer.from('\n')]);
      this.#fault = { near, line: lineOf(taskAt(range, count)) };
      break;
    }
    return valid;
  }

  /** A quote that is not closed far below the head gets the same advice as one within it. */
  async #advised(error: unknown): Promise<unknown> {
    if (!(error instanceof InputFault) || error.excerpt === undefined) return error;
    const suggestion = await this.head?.suggestFor?.(error.excerpt);
    if (!suggestion) return error;
    const message = `${error.message} Its start and these lines fit if you set ${describeSuggestion(suggestion)}.`;
    return new InputFault(message, error.line, { suggestion });
  }
}
