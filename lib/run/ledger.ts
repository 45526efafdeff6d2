import type { Versions } from '../checkpoint/versions.js';
import type { TaskError } from '../errors.js';
import type { Failure } from '../executor/executor.js';
import type { EncodedTask } from '../protocol/tasks.js';
import type { Clock } from '../support/clock.js';
import type { PendingTasks } from './pending-tasks.js';
import type { Plan } from './plan.js';
import type { ProgressCounter } from './progress.js';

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

/** What becomes of a run's outcomes: values for the caller, or the files of `write`. It also keeps the checkpoint. */
export interface Ledger {
  readonly backpressure: Backpressure;
  /** How many tasks, from the first on, have their outcome. If a ledger has this, a run that fails first finishes the tasks before the failure. */
  readonly doneCount?: number;
  /** Gives a promise if the run has to wait before it pulls. */
  open(): Promise<void> | undefined;
  /** Whether the tasks that are still to come can be in the checkpoint. */
  mayRestore(): boolean;
  /** Gives true if the checkpoint has the task, which is then settled. Tasks come in input order. */
  restore(task: EncodedTask, value: unknown): boolean;
  /** The bytes are only valid during the call. */
  succeeded(task: EncodedTask, bytes: Buffer, start: number, end: number, pid: number | undefined): void;
  /** `size` is about how much memory the error takes. */
  failed(task: EncodedTask, error: TaskError, size: number): void;
  /** A group of outcomes is complete. */
  flush(): void;
  /** Resolves once the disk has all that was settled. */
  sync(): Promise<void>;
  /** The run has a reason to reject, so nothing may wait for a reader any more. */
  abort?(reason: unknown): void;
  /** No further outcome will come. */
  close(): Promise<void>;
  /** The run's last step, which also follows a failed `open` or `close`. */
  conclude?(isSuccess: boolean): Promise<void>;
}

/** A run, as its ledger sees it. The ledger takes each settled task out of `pending`, and counts the successes. */
export interface LedgerOwner {
  readonly plan: Plan;
  readonly pending: PendingTasks;
  readonly counter: ProgressCounter;
  readonly versions: Versions;
  readonly clock: Clock;
  readonly isStopped: boolean;
  /** The name under which the action is exported, or nothing once the run has stopped. */
  actionName(): Promise<string | undefined>;
  /** Fails a task in the parent, as when its result cannot be decoded or written. */
  failed(task: EncodedTask, failure: Failure): void;
  cannotContinue(error: unknown): void;
  refillSoon(): void;
}
