import type { Writable } from 'node:stream';
import type { Location } from '../errors.js';
import type { Warn } from '../executor/warnings.js';
import type { OutputFormat } from '../protocol/formats.js';
import type { EncodedTask, EncodedTasks } from '../protocol/tasks.js';
import type { Ranges } from '../support/ranges.js';

// All that a run knows of `fork-reactor/files`, so that programs which do not import that never load it.

export const FILE_ACCESS: unique symbol = Symbol('fork-reactor.file');

/** A file of records, from `lines`, `jsonLines` or `csv`. It serves as `tasks`, as `to`, and in `for await`. */
export interface RecordFile<Record = unknown> extends AsyncIterable<Record> {
  readonly [FILE_ACCESS]: FileAccess;
}

export interface FileAccess {
  /** Reads nothing before the first pull. With `only`, it leaves out the other indexes. */
  read(only: Ranges | undefined, warn: Warn): RecordReader;
  /** Throws a `TypeError` if it cannot be written. */
  asOutput(): Output;
}

export interface Output {
  readonly format: OutputFormat;
  /** An absolute path, or a stream. */
  readonly place: string | Writable;
}

/** One reading of a file. It gives its records as tasks, many at a time, without parsing them. */
export interface RecordReader extends AsyncIterable<EncodedTasks> {
  /** The absolute paths that it reads. */
  readonly paths: readonly string[];
  /** How many records there may be in all, judging by the bytes that have been read. */
  readonly estimatedTotal: number | undefined;
  /** Throws if the record is malformed. */
  parse(task: EncodedTask): unknown;
  textOf(task: EncodedTask): string;
  locationOf(task: EncodedTask): Location;
  /** Also ends a read that is waiting. */
  close(): Promise<void>;
}

export function fileAccessOf(value: unknown): FileAccess | undefined {
  return (value as Partial<RecordFile> | null | undefined)?.[FILE_ACCESS];
}
