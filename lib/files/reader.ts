import { summarize } from '../codec/thrown.js';
import { InputError, type Location } from '../errors.js';
import { createWarn, type Warn } from '../executor/warnings.js';
import { layoutOf, lineOf, type ReadRecord, recordReader, textOf } from '../formats/records.js';
import { eachTaskOf, type EncodedTask, type EncodedTasks, encodeLayout } from '../protocol/tasks.js';
import type { RecordReader } from '../run/file-access.js';
import { countMembers, nextMember, type Ranges } from '../support/ranges.js';
import { Block, notUtf8 } from './block.js';
import { csvJudge } from './csv-head.js';
import { Cutter, type OnRecord, type Rest } from './cutter.js';
import type { Chunks } from './decoding.js';
import { type Head, HeadSampler, type JudgeHead } from './head.js';
import { Input } from './input.js';
import { jsonJudge } from './json-head.js';
import type { Description } from './options.js';

const DEFAULT_MAX_RECORD_MB = 64;

/** Reads the files of a description in turn, and numbers their records. */
export class FileReader implements RecordReader {
  readonly parse: ReadRecord;
  readonly textOf = textOf;
  readonly #inputs: Input[];
  #recordCount = 0;
  #estimatedTotal: number | undefined;
  /** The bytes of all files, or `NaN` if one is a stream. */
  #size = NaN;
  /** The bytes of the files that have been read to their end. */
  #finishedBytes = 0;
  #isClosed = false;

  constructor(
    private readonly file: Description,
    private readonly only: Ranges | undefined,
    private readonly warn: Warn,
  ) {
    this.#inputs = file.places.map((place) => new Input(place));
    this.parse = recordReader(warn);
  }

  get paths(): string[] {
    return this.#inputs.flatMap(({ path }) => path ?? []);
  }

  get estimatedTotal(): number | undefined {
    const total = this.#estimatedTotal;
    return this.only && total !== undefined ? countMembers(this.only, total) : total;
  }

  locationOf(task: EncodedTask): Location {
    return { file: layoutOf(task).file, line: lineOf(task) };
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<EncodedTasks> {
    // All files are checked before any task runs, so that a mistake in the last path does not show only after hours.
    for (const input of this.#inputs) input.check();
    this.#size = this.#inputs.reduce((sum, { size = NaN }) => sum + size, 0);
    for (const input of this.#inputs) {
      if (this.#isDone) return;
      yield* this.#read(input);
      this.#finishedBytes += input.bytesUsed;
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.all(this.#inputs.map((input) => input.close()));
  }

  get #isDone(): boolean {
    return (
      this.#isClosed || (this.only !== undefined && nextMember(this.only, this.#recordCount) === Infinity)
    );
  }

  async *#read(input: Input): AsyncGenerator<EncodedTasks> {
    const { kind, encoding, maxRecordMb = DEFAULT_MAX_RECORD_MB } = this.file;
    let cutter: Cutter | undefined;
    try {
      const chunks = input.text(encoding);
      const [{ layout, skipLines }, { line, chunks: sampled }] = await this.#readHead(
        input.name,
        chunks,
        maxRecordMb,
      );
      const delimiter = layout.kind === 'csv' ? layout.delimiter : undefined;
      const entry = encodeLayout(layout);
      const own = (cutter = new Cutter(
        { delimiter, skipsBlank: kind !== 'lines', skipLines, maxRecordMb },
        line,
      ));

      for (let chunk; !this.#isDone && (chunk = sampled.shift() ?? (await chunks.next()).value);) {
        const bytes = chunk;
        yield* this.#cut(input, entry, (onRecord) => own.push(bytes, onRecord));
      }
      if (!this.#isDone) yield* this.#cut(input, entry, (onRecord) => own.end(onRecord));
    } catch (error) {
      throw input.errorFor(error, cutter?.line ?? (input.bytesUsed > 0 ? 1 : undefined));
    } finally {
      await input.close();
    }
  }

  /** Also gives the bytes that it has taken from `chunks`, which have yet to be cut into records. */
  async #readHead(name: string, chunks: Chunks, maxRecordMb: number): Promise<[Head, Rest]> {
    const { kind, skipLines = 0 } = this.file;
    const judges: Record<typeof kind, () => JudgeHead> = {
      lines: () => () => ({ layout: { kind: 'lines', file: name }, skipLines }),
      jsonLines: () => jsonJudge(name, skipLines),
      csv: () => csvJudge(name, this.file),
    };
    const sampler = new HeadSampler({ skipLines, maxRecordMb }, judges[kind](), this.warn);
    for (;;) {
      const head = sampler.push((await chunks.next()).value ?? undefined);
      if (head) return [head, sampler.sampled];
    }
  }

  /** Gives the records before a fault, and then throws it. */
  *#cut(input: Input, layout: Buffer, step: (onRecord: OnRecord) => void): Generator<EncodedTasks> {
    const { only } = this;
    const blocks: Block[] = [];
    let block: Block | undefined;
    let fault: { error: unknown } | undefined;
    try {
      step((bytes, start, end, line) => {
        const index = this.#recordCount++;
        if (only && nextMember(only, index) !== index) return;
        if (block?.chunk !== bytes) blocks.push((block = new Block(bytes)));
        block.add(start, end, line, index);
      });
    } catch (error) {
      if (!this.#isDone) fault = { error };
    }
    const estimate = Math.ceil((this.#recordCount * this.#size) / (this.#finishedBytes + input.bytesUsed));
    this.#estimatedTotal = estimate > 0 ? estimate : undefined;

    for (const each of blocks) {
      const badLine = each.dropInvalid();
      const tasks = each.encode(layout);
      if (tasks.count > 0) yield tasks;
      if (badLine !== undefined) throw notUtf8(badLine);
    }
    if (fault) throw fault.error;
  }
}

/** Reads a file in this process. With no task to fail, a malformed record ends the loop. */
export async function* readValues(file: Description): AsyncGenerator<unknown> {
  const reader = new FileReader(file, undefined, createWarn());
  const parse = (task: EncodedTask): unknown => {
    try {
      return reader.parse(task);
    } catch (cause) {
      const { file: name, line } = reader.locationOf(task);
      throw new InputError(`Cannot read ${name}:${line}, which is a malformed record: ${summarize(cause)}`, {
        cause,
      });
    }
  };
  for await (const tasks of reader) for (const task of eachTaskOf([tasks])) yield parse(task);
}
