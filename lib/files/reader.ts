import type { Suggestion } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import type { TaskRange } from '../protocol/tasks.js';
import { BufferPool } from '../support/buffer-pool.js';
import { countMembers, nextMember, type Ranges } from '../support/ranges.js';
import { select } from './block.js';
import { Cutter } from './cutter.js';
import type { Input } from './input.js';
import { inputError } from './input-error.js';
import { Inputs } from './inputs.js';
import { layoutSeeder } from './layouts.js';
import type { Description } from './options.js';
import { ReadAhead } from './read-ahead.js';

/** Reads the files of a description in turn, and gives their records in ranges, without parsing them. */
export class FileReader implements AsyncIterable<TaskRange[]> {
  /** Lends the chunks in which records lie. */
  readonly pool = new BufferPool();
  readonly inputs: Inputs;
  readonly #seeded = layoutSeeder();
  #ahead: ReadAhead | undefined;
  /** Of the file that is being read. */
  #cutter: Cutter | undefined;
  /** A record without a line end waits here until it is known whether another follows. */
  #held: { record: TaskRange; cutter: Cutter } | undefined;
  #recordCount = 0;
  #selectedCount = 0;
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
    this.inputs = new Inputs(file.locations);
  }

  /** Options with which the start of a file and these lines of it are read. Its records must be the latest given. */
  async suggestFor(name: string, text: string): Promise<Suggestion | undefined> {
    return [this.#cutter, this.#held?.cutter].find((each) => each?.name === name)?.head?.suggestFor?.(text);
  }

  /** How many records there may be in all, going by the bytes that have been read. */
  get estimatedTotal(): number | undefined {
    const total = this.#estimatedTotal;
    return this.only && total !== undefined ? countMembers(this.only, total) : total;
  }

  /** All the ranges of a chunk come in one step. */
  async *[Symbol.asyncIterator](): AsyncGenerator<TaskRange[]> {
    await this.inputs.open();
    const inputs = this.inputs.list;
    const ahead = (this.#ahead = new ReadAhead(inputs));
    this.#size = inputs.reduce((sum, { size = NaN }) => sum + size, 0);
    try {
      for (const input of inputs) {
        if (this.#isDone) break;
        // A pipe may stay silent for long.
        if (this.#held && input.size === undefined) yield* this.#giveHeld('inner');
        try {
          const cutter = await this.#open(input, await ahead.take(input));
          while (!cutter.hasEnded && !this.#isDone) {
            const ranges = await cutter.next((records) => this.#selected(records));
            this.#count(cutter.index, input);
            if (ranges[0] && this.#held) yield* this.#giveHeld('inner');
            if (ranges[0] && cutter.hasEnded) this.#held = { record: ranges[0], cutter };
            else if (ranges[0]) yield ranges;
            await cutter.throwFault(this.#isDone);
          }
        } catch (error) {
          yield* this.#giveHeld('inner');
          throw inputError(input, error, this.#cutter?.line ?? (input.bytesUsed > 0 ? 1 : undefined));
        } finally {
          if (input.isOpen) await input.close();
        }
        this.#finishedBytes += input.bytesUsed;
      }
      yield* this.#giveHeld('last');
    } finally {
      await ahead.close();
    }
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

  /** `whole` has its unpacked bytes, if they have been read ahead. */
  async #open(input: Input, whole: Buffer | undefined): Promise<Cutter> {
    const { encoding } = this.file.options;
    this.#cutter = undefined;
    const chunks = whole ? input.textOf(whole, encoding) : input.text(encoding, this.pool);
    const cutter = (this.#cutter = new Cutter(this.file, input.name, chunks, this.#recordCount));
    if (!this.#isClosed) await cutter.readHead(this.#seeded, this.warn);
    return cutter;
  }

  *#giveHeld(unterminated: 'inner' | 'last'): Generator<TaskRange[]> {
    const record = this.#held?.record;
    if (record) yield [{ ...record, block: { ...record.block, unterminated } }];
    this.#held = undefined;
  }

  #count(recordCount: number, input: Input): void {
    this.#recordCount = recordCount;
    const estimate = Math.ceil((recordCount * this.#size) / (this.#finishedBytes + input.bytesUsed));
    this.#estimatedTotal = estimate > 0 ? estimate : undefined;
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
