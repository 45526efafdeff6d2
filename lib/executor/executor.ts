// This folder is the one seam between a run and whatever executes its tasks, and has what all executors share.
//
// - A *quota* is how many workers the runs of one reactor may hold at once.
// - A batch's *account* says which of its tasks have an outcome, and which are *handed back* to wait again.

import { AlreadyQuitError, type ReactorError } from '../errors.js';
import type { AnyFunction } from '../protocol/definition.js';
import type { Formats } from '../protocol/formats.js';
import type {
  ActionRef,
  CodeVersion,
  FoldSpec,
  TaskFault,
  TimeoutTrace,
  VersionOrigin,
  Warn,
} from '../protocol/messages.js';
import type { Results } from '../protocol/results.js';
import type { EncodedTask, TaskRange } from '../protocol/tasks.js';
import type { Quota } from './quota.js';

/** Why an attempt failed, as plain data. It crosses machines, so the names of its fields cannot change. */
export type Failure = (
  | TaskFault
  | { kind: 'timeout'; timeoutMs: number; whereabouts?: TimeoutTrace | undefined }
  | { kind: 'crash'; how: string; exitCode: number | null; signal: string | null; thrown: Buffer | undefined }
) & {
  pid: number | undefined;
  /** How many of the task's attempts so far do not count against `retries`. */
  freeAttempts?: number | undefined;
};

export interface TaskLimits {
  readonly timeoutMs: number;
  /** The attempt whose failure stops the run, so that its worker starts no further task. `Infinity` if none does. */
  readonly stopAtAttempt: number;
  /** Bounds how many of the tasks run at once. */
  readonly quota: Quota;
  /** What the next batch says of the output's columns. */
  readonly columns?: (() => string) | undefined;
}

/** Where a piece of output came from. */
export interface OutputSource {
  /** `undefined` outside a task, as in `setup`. */
  index: number | undefined;
  stream: 'stdout' | 'stderr';
  workerId: number;
}

/** Gives a promise if no more output should be read until it resolves. */
export type OnOutput = (text: string, from: OutputSource) => Promise<void> | undefined;

/** Hears which code a worker has loaded, before any result of that worker. */
export type OnVersion = (version: CodeVersion, origin: VersionOrigin) => void;

/** All that an executor has to know of a run, besides its tasks. */
export interface RunSpec extends TaskLimits {
  readonly action: ActionRef;
  /** Encoded. */
  readonly shared: Buffer;
  /** The files from which the run was started. */
  readonly callers: string[];
  /** The action as it was given, if that was a function. */
  readonly fn: AnyFunction | undefined;
  /** Whether a failure before `stopAtAttempt` can stop the run too, as with `retryIf`. */
  readonly mayStopSooner: boolean;
  readonly warn: Warn;
  readonly onOutput: OnOutput | undefined;
  /** Whether `onOutput` only keeps what tasks print off this process's stdout, which hosts never print to. */
  readonly divertsOutput?: boolean;
  readonly formats: Formats | undefined;
  /** Only for `reduce`. `fn` is `add` as it was given, if that was a function. */
  readonly fold?: (FoldSpec & { fn: AnyFunction | undefined }) | undefined;
  /** Local workers are asked only if the run `needsVersion`, as one with a checkpoint does. Hosts always ask theirs. */
  readonly onVersion: OnVersion;
  readonly needsVersion: boolean;
  /** How many of the run's tasks have not been pulled yet, if that is known. */
  unpulledCount(): number | undefined;
}

/** Each task comes back with the position that it was submitted with. No listener may throw. */
export interface OutcomeListener {
  /** These tasks have succeeded. Results of up to `MAX_REUSED_BYTES` together are only valid during the call. */
  completed(tasks: TaskRange, results: Results, pid: number | undefined): void;
  failed(task: EncodedTask, failure: Failure): void;
  notified(task: EncodedTask, message: Buffer): void;
  /** An attempt took this long. Those that cannot be among the slowest may be left out. */
  timed?(index: number, durationMs: number): void;
  /** A group of outcomes is complete, or `demand` has grown. */
  progressed(): void;
  /** No further task will start. */
  cannotContinue(error: ReactorError): void;
}

export interface Activity {
  workerId: number;
  pid: number | undefined;
  host?: string;
  task: EncodedTask;
  runningMs: number;
  /** The worker's resident memory, where the system tells it. */
  memoryMb: number | undefined;
}

/** Why a run goes slower than its workers could. */
export type Bottleneck =
  /** No task is running, and workers are starting or loading the action. */
  | { kind: 'loading' }
  /** It uses only this many workers, for lack of memory. */
  | { kind: 'memory'; workerCount: number };

/** One run's use of an executor. */
export interface Session {
  /** How many tasks can run at once. */
  readonly parallelism: number;
  /** How many more tasks it takes to keep the workers fed. */
  readonly demand: number;
  submit(ranges: readonly TaskRange[]): void;
  /** Until called again, starts no batch that begins past this position. */
  holdAfter(position: number): void;
  /** The name under which the action is exported. */
  actionName(): Promise<string>;
  activity(): Activity[];
  bottleneck?(): Bottleneck | undefined;
  /**
   * The quota has been paused. Lets running tasks finish, takes back the others, and resolves once none is running
   * or the pause is over. If the pool is quitting, or quits before the pause ends, the run cannot continue.
   */
  pause(): Promise<void>;
  /** The pause is over. */
  resume(): void;
  /** Drops waiting tasks and stops running ones. Outcomes can arrive until it resolves. It never rejects. */
  close(): Promise<void>;
}

export interface Statistics {
  idleWorkerCount: number;
  busyWorkerCount: number;
  /** Tasks that have been handed over and wait for a worker. */
  backloggedWorkCount: number;
}

export interface Executor {
  /** The most tasks that it will ever run at once. */
  readonly size: number;
  /** Throws an `AlreadyQuitError` once the pool has ended. */
  open(spec: RunSpec, listener: OutcomeListener): Session;
  statistics(): Statistics;
}

export const EXECUTOR: unique symbol = Symbol('fork-reactor.executor');

/** A `Pool`, a `BullMQPool` or an `InProcessPool`. */
export interface ReactorPool {
  readonly [EXECUTOR]: Executor;
}

export function alreadyQuit(): AlreadyQuitError {
  return new AlreadyQuitError('The pool has quit and takes no more work. Create a new one.');
}

export function destroyed(): AlreadyQuitError {
  return new AlreadyQuitError('The pool was destroyed before this work was done.');
}

export function quitWhilePaused(): AlreadyQuitError {
  return new AlreadyQuitError(
    'The pool quit while this run was paused. Call resume() before quit() to finish it.',
  );
}
