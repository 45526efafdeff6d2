import { orUndefined } from '../codec/or-undefined.js';
import type { Location } from '../errors.js';
import { textOf } from '../formats/format.js';
import { parserCache } from '../formats/index.js';
import { BatchReader, BatchWriter } from '../protocol/batch.js';
import type { Warn } from '../protocol/messages.js';
import { type Block, eachTaskOf, type EncodedTask, lineOf, type TaskRange } from '../protocol/tasks.js';
import { END, IteratorCursor, PENDING } from '../run/source/cursor.js';
import type { InputFiles } from '../run/source/input-files.js';
import type { KeptTasks, Source, SourceConsumer } from '../run/source/source.js';
import { SpillFile } from './spill-file.js';
import type { TaskReader } from './task-reader.js';

/** The records or the paths of files as the tasks of a run. It parses a record only when someone asks for its value. */
export class FileSource implements Source {
  readonly items = undefined;
  readonly #cursor: IteratorCursor;
  readonly #parserFor: ReturnType<typeof parserCache>;
  readonly #spill = new SpillFile();

  constructor(
    private readonly reader: TaskReader,
    warn: Warn,
    readonly isPartial: boolean,
    readonly hasDialect = false,
    readonly hasPathKeys = false,
  ) {
    this.#cursor = new IteratorCursor(reader, undefined, warn);
    this.#parserFor = parserCache(warn);
  }

  get total(): number | undefined {
    return this.reader.total;
  }

  get files(): InputFiles {
    return this.reader.inputs;
  }

  get estimatedTotal(): number | undefined {
    return this.reader.estimatedTotal;
  }

  get isPending(): boolean {
    return this.#cursor.isPending;
  }

  pull(consumer: SourceConsumer): boolean {
    while (consumer.wantsMore(0, 0)) {
      const step = this.#cursor.next(consumer.wake);
      if (step === END || step === PENDING) return step === PENDING;
      const ranges = step as TaskRange[];
      for (const { block, count } of ranges) this.reader.pool?.hold(block.bytes, count);
      for (const records of ranges) consumer.take(records);
    }
    return true;
  }

  pulledValueOf(task: EncodedTask): unknown {
    if (task.block.fault) throw task.block.fault.error;
    const { file, layout } = task.block;
    return layout ? this.#parserFor(layout)(task) : file;
  }

  valueOf(task: EncodedTask): unknown {
    // What cannot be parsed here has failed in its worker too, with an error that says why.
    return (orUndefined(() => [this.pulledValueOf(task)]) ?? [textOf(task)])[0];
  }

  recordOf(task: EncodedTask): (Location & { text: string }) | undefined {
    return task.block.layout && { file: task.block.file!, line: lineOf(task), text: textOf(task) };
  }

  keep(records: TaskRange, isForLong: boolean): KeptTasks {
    if (!records.block.layout) return [records.block.file];
    const writer = new BatchWriter();
    writer.range(records);
    const pieces = writer.end();
    return this.#parseLater(isForLong ? this.#spill.add(pieces) : Buffer.concat(pieces), records.block);
  }

  release({ block, count }: TaskRange): void {
    this.reader.pool?.release(block.bytes, count);
  }

  async close(): Promise<void> {
    await Promise.all([this.#cursor.close(), this.reader.close()]);
  }

  forgetKept(): void {
    this.#spill.close();
  }

  /** A method of its own, so that the function which it gives does not hold on to the block. */
  #parseLater(kept: Buffer | (() => Buffer), { file, layout }: Block): KeptTasks {
    return () => {
      const records = new BatchReader(typeof kept === 'function' ? kept() : kept).range(file, layout);
      return Array.from(eachTaskOf([records]), (task) => this.valueOf(task));
    };
  }
}
