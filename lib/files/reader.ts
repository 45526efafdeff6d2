import { InputFault } from '../formats/fault.js';
import { type Head, textOf } from '../formats/format.js';
import type { Layout, Suggestion } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import type { TaskRange } from '../protocol/tasks.js';
import { BufferPool } from '../support/buffer-pool.js';
import { Pacer } from '../support/pacer.js';
import { countMembers, nextMember, type Ranges } from '../support/ranges.js';
import { select } from './block.js';
import { Cutter } from './cutter.js';
import type { Input } from './input.js';
import { Inputs } from './inputs.js';
import { layoutSeeder } from './layouts.js';
import type { Description } from './options.js';
import { suitsOthers } from './other-files.js';
import { pathKeyAdder } from './path-keys.js';
import { ReadAhead } from './read-ahead.js';
import type { TaskReader } from './task-reader.js';

/** Reads the files of a description in turn, and gives their records in ranges, without parsing them. */
export class FileReader implements TaskReader {
  /** Lends the chunks in which records lie. */
  readonly pool = new BufferPool();
  readonly inputs: Inputs;
  readonly total = undefined;
  readonly #seeded = layoutSeeder();
  readonly #withPathKeys: ReturnType<typeof pathKeyAdder>;
  #ahead: ReadAhead | undefined;
  /** The ranges that have been cut, and not yet given. */
  readonly #step: TaskRange[] = [];
  /** A record without a line end waits here until it is known whether another follows. */
  #unterminated: TaskRange | undefined;
  /** Those that can give advice, by the tables of their blocks. */
  readonly #heads = new WeakMap<Buffer, Head>();
  #recordCount = 0;
  #selectedCount = 0;
  /** The records of the files that the follower has had skipped. */
  #skippedCount = 0;
  #estimatedTotal: number | undefined;
  /** The bytes of all files, or `NaN` if one is a stream. */
  #size = NaN;
  /** The bytes of the files that have been read to their end. */
  #finishedBytes = 0;
  #isClosed = false;

  /** With `only`, it leaves out the other indexes. It reads nothing before the first pull. */
  constructor(
    private readonly file: Description,
    private readonly only: Ranges | undefined,
    private readonly warn: Warn,
  ) {
    this.inputs = new Inputs(file.locations, file, warn);
    this.#withPathKeys = pathKeyAdder(file, warn);
  }

  /** Options with which both this record and the start of its file are read. */
  async suggestFor(record: TaskRange): Promise<Suggestion | undefined> {
    const suggestion = await this.#heads.get(record.block.rows)?.suggestFor?.(textOf(record));
    return suggestion && (await this.#suitsOthers(suggestion, record.block.file!)) ? suggestion : undefined;
  }

  /** How many records there may be in all, going by the bytes that have been read. */
  get estimatedTotal(): number | undefined {
    const total = this.#estimatedTotal;
    return this.only && total !== undefined ? countMembers(this.only, total) : total;
  }

  /** A step has the ranges of one chunk, or of small files that were read together. */
  async *[Symbol.asyncIterator](): AsyncGenerator<TaskRange[]> {
    await this.inputs.open();
    const { list: inputs, follower } = this.inputs;
    const ahead = (this.#ahead = new ReadAhead((follower?.changed as Input[] | undefined) ?? inputs));
    this.#size = inputs.reduce((sum, { size = NaN }) => sum + size, 0);
    const pacer = new Pacer();
    try {
      for (const input of inputs) {
        if (this.#isDone) break;
        let skipped = follower?.skip(input, this.#recordCount);
        if (skipped instanceof Promise) {
          yield* this.#giveStep();
          skipped = await skipped;
        }
        if (skipped !== undefined) {
          this.#recordCount += skipped;
          this.#skippedCount += skipped;
          this.#finishedBytes += input.size!;
          if (pacer.isDue) await pacer.rest();
          continue;
        }
        if (!ahead.isReady(input)) {
          // A pipe may stay silent for long.
          if (input.size === undefined) this.#release('inner');
          yield* this.#giveStep();
          await ahead.fetch(input);
        }
        const [whole, firstIndex] = [ahead.take(input), this.#recordCount];
        follower?.began(input, firstIndex, firstIndex - this.#skippedCount);
        if (whole) follower?.read(input, whole);
        if (whole) await this.#cutWhole(input, whole);
        else yield* this.#cutInChunks(input);
        this.#finishedBytes += input.bytesUsed;
        if (!follower || this.#isClosed) continue;
        // Its file is not to wait for the next.
        this.#release('inner');
        follower.ended(input, this.#recordCount - firstIndex);
      }
      this.#release('last');
    } catch (error) {
      this.#release('inner');
      yield* this.#giveStep();
      throw error;
    } finally {
      await ahead.close();
    }
    yield* this.#giveStep();
  }

  /** Also ends a read that is waiting. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.all([this.#ahead?.close(), this.inputs.close()]);
  }

  get #isDone(): boolean {
    return (
      this.#isClosed || (this.only !== undefined && nextMember(this.only, this.#recordCount) === Infinity)
    );
  }

  #cutterFor(input: Input): Cutter {
    const origin = input.isOurs ? 'ours' : this.inputs.list.length > 1 ? 'shard' : 'alone';
    return new Cutter(this.file, input, origin, this.#recordCount, this.#selected);
  }

  readonly #layoutOf = (input: Input, head: Head): Layout => this.#seeded(this.#withPathKeys(input, head));

  /** For a file whose unpacked bytes have been read ahead. */
  async #cutWhole(input: Input, bytes: Buffer): Promise<void> {
    const cutter = this.#cutterFor(input);
    try {
      await cutter.readHead(input.textOf(bytes, this.file.options.encoding), this.#layoutOf, this.warn);
      while (!cutter.hasEnded && !this.#isDone) {
        const ranges = cutter.next();
        this.#add(ranges instanceof Promise ? await ranges : ranges, cutter, input);
        if (cutter.hasFault) await cutter.throwFault(this.#isDone);
      }
    } catch (error) {
      throw await this.#errorFor(error, cutter, input);
    }
  }

  async *#cutInChunks(input: Input): AsyncGenerator<TaskRange[]> {
    const cutter = this.#cutterFor(input);
    try {
      if (this.#isClosed) return;
      const { follower } = this.inputs;
      const onBytes = follower && ((bytes: Buffer) => follower.read(input, bytes));
      await cutter.readHead(
        input.text(this.file.options.encoding, this.pool, onBytes),
        this.#layoutOf,
        this.warn,
      );
      while (!cutter.hasEnded && !this.#isDone) {
        this.#add(await cutter.next(), cutter, input);
        yield* this.#giveStep();
        await cutter.throwFault(this.#isDone);
      }
    } catch (error) {
      throw await this.#errorFor(error, cutter, input);
    } finally {
      await input.close();
    }
  }

  async #errorFor(error: unknown, cutter: Cutter, { name }: Input): Promise<Error> {
    if (
      !(error instanceof InputFault && error.suggestion) ||
      (await this.#suitsOthers(error.suggestion, name))
    )
      return cutter.errorFor(error);
    const message = `${error.message} That would hold for the other files too, and may not suit them. If it does not, read this one by itself.`;
    return cutter.errorFor(new InputFault(message, error.line));
  }

  #suitsOthers(suggestion: Suggestion, name: string): Promise<boolean> {
    const { file, inputs } = this;
    return suitsOthers(
      suggestion,
      inputs.list.filter((input) => input.name !== name),
      (path, added) =>
        new FileReader(
          { ...file, locations: [path], options: { ...file.options, ...added } },
          undefined,
          () => undefined,
        ),
    );
  }

  #add(ranges: TaskRange[], { index, hasEnded, head }: Cutter, input: Input): void {
    this.#recordCount = index;
    const estimate = Math.ceil((index * this.#size) / (this.#finishedBytes + input.bytesUsed));
    this.#estimatedTotal = estimate > 0 ? estimate : undefined;
    if (ranges.length === 0) return;
    if (head?.suggestFor) for (const { block } of ranges) this.#heads.set(block.rows, head);
    this.#release('inner');
    if (hasEnded) this.#unterminated = ranges[0];
    else for (const range of ranges) this.#step.push(range);
  }

  #release(unterminated: 'inner' | 'last'): void {
    const record = this.#unterminated;
    if (record) this.#step.push({ ...record, block: { unterminated, ...record.block } });
    this.#unterminated = undefined;
  }

  *#giveStep(): Generator<TaskRange[]> {
    // Even an empty step lets the run hear of the files that have ended.
    if (this.#step.length > 0 || this.inputs.follower) yield this.#step.splice(0);
  }

  readonly #selected = (records: TaskRange): TaskRange[] => {
    const { only } = this;
    if (!only)
      return [
        this.#skippedCount === 0 ? records : { ...records, position: records.index - this.#skippedCount },
      ];
    const ranges = select(records, (index) => nextMember(only, index) === index, this.#selectedCount);
    for (const { count } of ranges) this.#selectedCount += count;
    this.pool.giveBack(records.block.bytes);
    return ranges;
  };
}
