import type { Action, ActionLocation } from '../../action.js';
import type { TaskError } from '../../errors.js';
import type { OutputSource, ReactorPool } from '../../executor/executor.js';
import type { WorkerOptions } from '../../executor/options.js';
import type { IndexSet } from '../../index-set.js';
import type { FileCounts, RecordFile } from './file-access.js';

export interface ReactorOptions<StopOnError extends boolean = boolean> extends WorkerOptions {
  /** Whether the first failed task ends the run. If not, its result is `null`. @defaultValue true */
  stopOnError?: StopOnError | undefined;
  /** How many tasks run at once, over all runs. @defaultValue the CPUs this process may use; with `pool`, all it has */
  parallelism?: number | undefined;
  /** How long each task may run, from its own start. `Infinity` turns it off. @defaultValue 300000 */
  resultTimeoutMs?: number | undefined;
  /** How many more times a task is tried after a throw, a crash or a timeout. @defaultValue 0 */
  retries?: number | undefined;
  /** The wait before a task's first retry. It doubles each time, and holds no worker. @defaultValue 100 */
  retryDelayMs?: number | undefined;
  /** Is given the error of a failed attempt that `retries` would repeat. `false` makes it the last. @defaultValue always `true` */
  retryIf?: ((error: TaskError) => boolean) | undefined;
  /** A `Pool`, `BullMQPool` or `InProcessPool` to run on, which the reactor leaves open. @defaultValue workers of its own */
  pool?: ReactorPool | undefined;
}

export interface Job<Task = unknown, Result = unknown, Shared = unknown, State = unknown> {
  /** What is called with each task. */
  action: Action<Task, Result, Shared, State>;
  /** Any iterable or async iterable, except a string; or a file from `fork-reactor/files`. It is pulled only as needed. */
  tasks: Iterable<Task> | AsyncIterable<Task>;
  /** Sent once to each worker, where it is `context.shared`. @defaultValue undefined */
  shared?: Shared;
  /** Stops the run, which rejects with its reason. */
  signal?: AbortSignal | undefined;
  /** The indexes to run, such as `'2,4:7,12:*'`. `run` takes it only with correlation. @defaultValue all */
  only?: IndexSet | string | Iterable<number> | undefined;
  /** A file that records successes, so that the same job run again does only the rest. @defaultValue none */
  checkpoint?: string | URL | undefined;
  /**
   * Identifies a task in `checkpoint`, in place of its index and content, so that tasks may be added, removed
   * and reordered. Put in whatever the result depends on. @defaultValue none
   */
  key?(task: Task): string;
  /**
   * Does again what another version of the action's code recorded in `checkpoint`. A `write` then starts over.
   * @defaultValue false, which uses those results and warns
   */
  redoOnCodeChange?: boolean | undefined;
  /**
   * Has `checkpoint` remember each input file, so that only new and changed files are done, and what a removed one made
   * is dropped. `tasks` must be files on disk, and for `run` and its kin `paths`. @defaultValue false
   */
  incremental?: boolean | undefined;
  /**
   * How many tasks may fail: a count, or a share of all tasks such as `'1%'`. One more ends the run with a
   * `FailureLimitError`. It cannot be used where `stopOnError` applies. @defaultValue no limit
   */
  maxFailures?: number | `${number}%` | undefined;
  /** How many tasks a lazy source will give. It serves progress only, so a wrong one costs no result. @defaultValue unknown */
  total?: number | undefined;
  /** Labels the run in the terminal, on the status page and in warnings. @defaultValue none */
  name?: string | undefined;
  /** Shows the run on stderr. @defaultValue false */
  progress?: boolean | undefined;
  /** Called about ten times a second, and once at the end. */
  onProgress?: ((progress: Progress) => unknown) | undefined;
  /** Called for each task that has failed for the last time. */
  onTaskError?: ((error: TaskError & { readonly task: Task }) => unknown) | undefined;
  /** Called for each `context.notify(message)`. */
  onMessage?(message: unknown, index: number): unknown;
  /** Takes what the tasks print, piece by piece. @defaultValue it is passed on to this process's stdout and stderr, or all to stderr if `write` uses stdout */
  onOutput?: ((text: string, from: OutputSource) => unknown) | undefined;
}

interface KeepRemoved {
  /** With `incremental`, what a file has made stays when that file is gone. `false` drops what was kept. @defaultValue it goes */
  keepRemoved?: boolean | undefined;
}

/** What `write` takes beside the usual fields. */
export interface WriteFields extends KeepRemoved {
  /** The output: a file from `fork-reactor/files`. It appears under its name only when it is whole. */
  to: RecordFile;
  /** Without `stopOnError`, this file or stream gets a JSON line for each failed task. @defaultValue none */
  rejects?: string | URL | NodeJS.WritableStream | undefined;
  /** The output has the order of the input, so a task is known by its place. */
  key?: never;
}

export type WriteJob<Task = unknown, Result = unknown, Shared = unknown, State = unknown> = Omit<
  Job<Task, Result, Shared, State>,
  'key'
> &
  WriteFields;

/** What a `write` came to, over the whole input: runs before it that its checkpoint knows of count too. */
export interface WriteSummary {
  succeeded: number;
  failed: number;
  /** How many of `succeeded` came from the checkpoint. */
  restored: number;
  /** Records in the output, without a header, or else the files that `mirrored` has of whole contents. */
  written: number;
  /** Only with `incremental`: counts of input files. One that is done again for any reason has `changed`. */
  files?: FileCounts;
}

/** What `reduce` takes beside the usual fields. */
export interface ReduceFields<Total = unknown, Result = unknown> extends KeepRemoved {
  /** The total of no results, such as 0 or an empty `Map`. Each range of tasks starts from a copy of it. */
  initial: Total;
  /** Gives the total with one more result, and may change it in place. It runs in workers, and takes any form that an action can. */
  add: ((total: Total, result: Result) => Total) | ActionLocation;
  /** Joins the totals of two ranges that follow one another, and may change them in place. It runs in this process. */
  merge: (earlier: Total, later: Total) => Total;
  /** Results are added in the order of the input, so a task is known by its place. */
  key?: never;
}

export type ReduceJob<
  Task = unknown,
  Result = unknown,
  Total = unknown,
  Shared = unknown,
  State = unknown,
> = Omit<Job<Task, Result, Shared, State>, 'key'> & ReduceFields<Total, Added<Result>>;

/** What `add` gets of a result: each value of a generator, and any other as it is. */
export type Added<Result> = YieldedOr<Awaited<Result>>;
type YieldedOr<Value> = Value extends Generator<infer Yielded> | AsyncGenerator<infer Yielded>
  ? Yielded
  : Value;

/** How far a run is. */
export interface Progress {
  /** Known from the start for an array or from the job's `total`, and otherwise once the source has ended. */
  total: number | undefined;
  /** Includes the results that came from a checkpoint. */
  succeeded: number;
  /** How many of `succeeded` came from the checkpoint. */
  restored: number;
  failed: number;
  /** A resumed `write` lists only the failures of this run. Its `rejects` has them all. A `reduce` lists earlier ones too. */
  failedIndexes: IndexSet;
  elapsedMs: number;
  /** Over the whole run, without its pauses and the results that came from a checkpoint. */
  tasksPerSecond: number;
  /** Known once a task has finished, if `total` is known or the tasks come from files. */
  etaMs: number | undefined;
  /** Up to ten tasks, longest first. Those under a millisecond are left out. With `paths`, each names its `file`. */
  slowest: { index: number; durationMs: number; file?: string }[];
}
