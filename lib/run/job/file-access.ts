import type { OutputFormat } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import type { Clock } from '../../support/clock.js';
import type { Ranges } from '../../support/ranges.js';
import type { InputFiles } from '../source/input-files.js';
import type { Source } from '../source/source.js';
import type { OpenResults, Store, StorePlan } from '../store/store.js';

// All that a run knows of `fork-reactor/files`, so that programs which do not import that never load it.

export const FILE_ACCESS: unique symbol = Symbol('fork-reactor.file');

/**
 * A file of records, from `lines`, `jsonLines` or `csv`. It serves as `tasks`, as `to`, and in `for await`.
 * `Kind` tells `write` whether the file keeps the types of fields, and can be left out.
 */
// eslint-disable-next-line @typescript-eslint/no-unused-vars -- No member has it, so files of all kinds stay assignable.
export interface RecordFile<Record = unknown, Kind = unknown> extends AsyncIterable<Record> {
  readonly [FILE_ACCESS]: FileAccess;
}

/** What an output has to know of the user's job. */
export interface OutputJob {
  readonly tasks: unknown;
  readonly only?: unknown;
  readonly checkpoint?: unknown;
  readonly incremental?: boolean | undefined;
}

export interface FileAccess {
  /** Reads nothing before the first pull. With `only`, it leaves out the other indexes. */
  read(only: Ranges | undefined, warn: Warn): Source;
  /** Whether its tasks are records, which workers parse. */
  readonly hasRecords: boolean;
  /** Throws a `TypeError` if it cannot be written, or not by this job. */
  asOutput(job: OutputJob): Destination;
  /** Only paths have it. It opens the checkpoint of an `incremental` job whose results are values. */
  readonly openResults?: OpenResults;
}

export type FileCounts = Record<'added' | 'changed' | 'removed' | 'unchanged', number>;

export interface WritingStore extends Store {
  readonly written: number;
  /** Only with `incremental`. */
  readonly fileCounts?: FileCounts | undefined;
}

/** Where a `write` puts its results. */
export interface Destination {
  readonly format: OutputFormat;
  /** Whether the output or these rejects go to this process's stdout. */
  takesStdout(rejects: StorePlan['rejects']): boolean;
  /** Throws if the output cannot be made of these files. */
  checkInputs(files: InputFiles, own: Pick<StorePlan, 'checkpoint' | 'rejects'>): Promise<void>;
  /** Touches no file. It throws if the job's paths do not go together. */
  createStore(plan: StorePlan, clock: Clock): WritingStore;
}

export function fileAccessOf(value: unknown): FileAccess | undefined {
  return (value as Partial<RecordFile> | null | undefined)?.[FILE_ACCESS];
}
