import type { Writable } from 'node:stream';
import type { Checkpoint } from '../../checkpoint/checkpoint.js';
import type { Versions } from '../../checkpoint/versions.js';
import type { TaskError } from '../../errors.js';
import type { Failure, RunSpec } from '../../executor/executor.js';
import type { Results } from '../../protocol/results.js';
import type { EncodedTask, TaskRange } from '../../protocol/tasks.js';
import type { FailureCause } from '../progress/causes.js';
import type { Source } from '../source/source.js';

/** What a store has to know of its job. */
export interface StorePlan {
  readonly spec: Pick<RunSpec, 'action' | 'callers' | 'shared' | 'warn' | 'formats' | 'fold' | 'timeoutMs'>;
  readonly source: Source;
  stopOnError: boolean;
  readonly checkpoint: string | undefined;
  readonly redoOnCodeChange: boolean;
  readonly incremental?: boolean | undefined;
  /** Not to say is another thing than to say no, which drops what was kept. */
  readonly keepRemoved?: boolean | undefined;
  /** The job's `only`, in a form that is the same however it was given. */
  readonly only: string | undefined;
  /** Only for `write`. */
  readonly rejects: string | Writable | undefined;
}

/** The outcomes that wait for their reader or their file. They bound how far a run may pull ahead. */
export interface Backpressure {
  /** How many are waiting, and their size. */
  readonly heldCount: number;
  readonly heldBytes: number;
  /** The position whose outcome all the others wait for, or -1 if there is none. */
  readonly awaitedPosition: number;
  /** Whether outcomes are passed on during the run. If so, a run whose source throws first finishes the tasks that it has pulled. */
  readonly isStreaming: boolean;
  /** How many tasks may be pulled and not yet passed on, and their size. */
  lookAhead(parallelism: number): { count: number; bytes: number };
}

/** What a store has done with tasks. Only the run acts on it. */
export type Receipt =
  /** Their results are stored. */
  | { kind: 'stored'; tasks: TaskRange }
  /** The checkpoint has them. One that vouches for many tasks at once gives its counts with the last of those. */
  | {
      kind: 'restored';
      tasks: TaskRange;
      succeeded: number;
      failed: number;
      causes?: readonly FailureCause[] | undefined;
      failedIndexes?: Iterable<number> | undefined;
    }
  /** The checkpoint has tasks of files that have not changed, so those were never pulled. */
  | {
      kind: 'skipped';
      succeeded: number;
      failed: number;
      causes: readonly FailureCause[];
      failedIndexes: Iterable<number>;
    }
  /** The checkpoint lacks them, so they have to run. */
  | { kind: 'missing'; tasks: TaskRange }
  /** The task or its result cannot be used. */
  | { kind: 'refused'; tasks: EncodedTask; failure: Failure }
  /** Outcomes are being written, and are held until this resolves. */
  | { kind: 'writing'; done: Promise<void> };

/** What a checkpoint needs to know of the code. */
export interface CodeInfo {
  readonly versions: Versions;
  /** The name under which the action is exported, or nothing once the run has stopped. */
  actionName(): Promise<string | undefined>;
}

/** What a `ValueStore` needs of its checkpoint. */
export type ResultsCheckpoint = Pick<Checkpoint, keyof Checkpoint> & Pick<Store, 'note'>;

export type OpenResults = (
  plan: StorePlan,
  versions: Versions,
  onError: (error: unknown) => void,
) => Promise<ResultsCheckpoint>;

/** Where a run's outcomes go: to the caller as values, or into the files of `write`. It also keeps the checkpoint. */
export interface Store {
  readonly backpressure: Backpressure;
  /** Resolves to an error that has come up in the background. */
  readonly broken: Promise<unknown>;
  /** Whether the tasks that are still to come can be in the checkpoint. */
  readonly mayRestore: boolean;
  /** The columns of the output as JSON, once they are inferred from a record. */
  readonly columns?: string;
  /** Why its checkpoint saves the run no work, for the progress output. */
  readonly note?: string | undefined;
  /** After `keepRejects` and `release`: the file in which they can be read. */
  readonly keptRejects?: string | undefined;
  /** Gives a promise if the run has to wait before it pulls. That resolves to how many tasks are likely to be restored. */
  open(code: CodeInfo): Promise<number> | undefined;
  /** Looks for tasks in the checkpoint. They come in input order. */
  restore(tasks: TaskRange): Iterable<Receipt>;
  /** No further task will be pulled. Gives the receipts that `restore` has held back. */
  endRestoring?(): Receipt[];
  /** The results are lent, as to an `OutcomeListener`. A task that gets no receipt here gets it from `flush`. */
  completed(tasks: TaskRange, results: Results, pid: number | undefined): Iterable<Receipt>;
  /** `size` is about how much memory the error takes. `isStopping`: the run ends with this failure, or is ending anyway. */
  failed(task: EncodedTask, error: TaskError, size: number, isStopping: boolean): void;
  /** A worker has formatted records, of which none had these of the stated columns. */
  noteUnseenColumns?(names: readonly string[]): void;
  /** A group of outcomes is complete. */
  flush(): Iterable<Receipt>;
  /** Resolves once the disk has all outcomes so far. */
  sync(): Promise<void>;
  /** The run has a reason to reject, so nothing may wait for a reader any more. */
  abort?(reason: unknown): void;
  /** The run is stopping for its failures, so their record has to outlast it. */
  keepRejects?(): void;
  /** No further outcome will come. If the run `isComplete`, this does all that can fail before `publish`. */
  close(isComplete: boolean): Promise<void>;
  /** Shows the output. If it rejects, the output is as it was. */
  publish?(): Promise<void>;
  /** The last step, which also follows a failed `open` or `close`. It never rejects. */
  release?(): Promise<void>;
}
