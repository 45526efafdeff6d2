import { orUndefined } from '../codec/or-undefined.js';
import { summarize } from '../codec/summary.js';
import { InputError, type Location } from '../errors.js';
import { createWarn } from '../executor/warnings.js';
import { textOf } from '../formats/format.js';
import { parserCache } from '../formats/index.js';
import { BatchReader, BatchWriter } from '../protocol/batch.js';
import type { Warn } from '../protocol/messages.js';
import { type Block, eachTaskOf, type EncodedTask, lineOf, type TaskRange } from '../protocol/tasks.js';
import { END, IteratorCursor, PENDING } from '../run/source/cursor.js';
import type { InputFiles } from '../run/source/input-files.js';
import type { KeptTasks, Source, SourceConsumer } from '../run/source/source.js';
import type { Ranges } from '../support/ranges.js';
import type { Description } from './options.js';
import { FileReader } from './reader.js';
import { SpillFile } from './spill-file.js';

/** The records of files as the tasks of a run. It parses one only when someone asks for its value. */
export class FileSource implements Source {
  readonly items = undefined;
  readonly total = undefined;
  readonly isPartial: boolean;
  readonly hasDialect: boolean;
  readonly #reader: FileReader;
  readonly #cursor: IteratorCursor;
  readonly #parserFor: ReturnType<typeof parserCache>;
  readonly #spill = new SpillFile();

  constructor(file: Description, only: Ranges | undefined, warn: Warn) {
    this.isPartial = only !== undefined;
    this.hasDialect = file.format.hasDialect?.(file.options) ?? false;
    this.#reader = new FileReader(file, only, warn);
    this.#cursor = new IteratorCursor(this.#reader, undefined, warn);
    this.#parserFor = parserCache(warn);
  }

  get files(): InputFiles {
    return this.#reader.inputs;
  }

  get estimatedTotal(): number | undefined {
    return this.#reader.estimatedTotal;
  }

  get isPending(): boolean {
    return this.#cursor.isPending;
  }

  pull(consumer: SourceConsumer): boolean {
    while (consumer.wantsMore(0, 0)) {
      const step = this.#cursor.next(consumer.wake);
      if (step === END || step === PENDING) return step === PENDING;
      const ranges = step as TaskRange[];
      for (const { block, count } of ranges) this.#reader.pool.hold(block.bytes, count);
      for (const records of ranges) consumer.take(records);
    }
    return true;
  }

  pulledValueOf(task: EncodedTask): unknown {
    if (task.block.fault) throw task.block.fault.error;
    return this.#parserFor(task.block.layout!)(task);
  }

  valueOf(task: EncodedTask): unknown {
    // What cannot be parsed here has failed in its worker too, with an error that says why.
    return (orUndefined(() => [this.pulledValueOf(task)]) ?? [textOf(task)])[0];
  }

  recordOf(task: EncodedTask): Location & { text: string } {
    return { ...locationOf(task), text: textOf(task) };
  }

  keep(records: TaskRange, isForLong: boolean): KeptTasks {
    const writer = new BatchWriter();
    writer.range(records);
    const pieces = writer.end();
    return this.#parseLater(isForLong ? this.#spill.add(pieces) : Buffer.concat(pieces), records.block);
  }

  release({ block, count }: TaskRange): void {
    this.#reader.pool.release(block.bytes, count);
  }

  async close(): Promise<void> {
    await Promise.all([this.#cursor.close(), this.#reader.close()]);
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

function locationOf(task: EncodedTask): Location {
  return { file: task.block.file!, line: lineOf(task) };
}

/** Reads a file in this process. With no task to fail, a malformed record ends the loop. */
export async function* readValues(file: Description): AsyncGenerator<unknown> {
  const warn = createWarn();
  const [reader, parserFor] = [new FileReader(file, undefined, warn), parserCache(warn)];
  const parse = (task: EncodedTask, range: TaskRange): unknown => {
    if (task.block.fault) throw task.block.fault.error;
    return parserFor(task.block.layout!)(task, range);
  };
  for await (const ranges of reader) {
    for (const { block, count } of ranges) reader.pool.hold(block.bytes, count);
    for (const range of ranges) {
      for (const task of eachTaskOf([range])) {
        let value: unknown;
        try {
          value = parse(task, range);
        } catch (cause) {
          const { file: name, line } = locationOf(task);
          const suggestion = task.block.fault ? undefined : await reader.suggestFor(task);
          const message = `Cannot read ${name}:${line}, which is a malformed record: ${summarize(cause)}`;
          throw Object.assign(new InputError(message, { cause }), suggestion && { suggestion });
        }
        yield value;
      }
      reader.pool.release(range.block.bytes, range.count);
    }
  }
}
