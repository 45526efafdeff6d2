import type { ReactorError } from '../errors.js';
import type { ActionRef, TaskFault } from '../protocol/messages.js';
import type { Span, Ticket } from '../protocol/span.js';
import type { Quota } from './quota.js';

// The one seam between a run and whatever executes its tasks: local workers, or hosts behind BullMQ.

/** Why an attempt failed, as plain data that can cross machines. */
export type Failure = (
  | TaskFault
  | { kind: 'timeout'; timeoutMs: number }
  | { kind: 'crash'; how: string; exitCode: number | null; signal: string | null; thrown: Buffer | undefined }
) & { pid: number | undefined };

export interface Terms {
  readonly timeoutMs: number;
  /** When this attempt or a later one fails, its worker starts no further task of the batch. */
  readonly haltFrom: number;
  /** Bounds how many of the tasks run at once. */
  readonly quota: Quota;
}

export interface Work extends Terms {
  readonly action: ActionRef;
  /** Encoded. */
  readonly shared: Buffer;
  /** The files from which the run was started. */
  readonly callers: string[];
}

/** Each task comes back with the position and the notes that it was submitted with. No listener may throw. */
export interface OutcomeListener<Notes = unknown> {
  /** The bytes are only valid during the call. */
  succeeded(task: Ticket<Notes>, bytes: Buffer, start: number, end: number, pid: number | undefined): void;
  failed(task: Ticket<Notes>, failure: Failure): void;
  notified(task: Ticket<Notes>, message: Buffer): void;
  /** A group of outcomes is complete, or `demand` has grown. */
  progressed(): void;
  /** No further task will start. */
  broke(error: ReactorError): void;
}

export interface Activity<Notes = unknown> {
  workerId: number;
  pid: number | undefined;
  host?: string;
  task: Ticket<Notes>;
  runningMs: number;
}

export interface Session<Notes = unknown> {
  /** How many tasks can run at once. */
  readonly width: number;
  /** How many more tasks it takes to keep the workers fed. */
  readonly demand: number;
  submit(spans: readonly Span<Notes>[]): void;
  /** Until called again, starts no batch that begins past this position. */
  holdAfter(position: number): void;
  /** The name under which the action is exported. */
  actionName(): Promise<string>;
  activity(): Activity<Notes>[];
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
  open<Notes>(work: Work, listener: OutcomeListener<Notes>): Session<Notes>;
  statistics(): Statistics;
}

export const EXECUTOR: unique symbol = Symbol('fork-reactor.executor');

/** A `Pool` or a `BullMQPool`. */
export interface ReactorPool {
  readonly [EXECUTOR]: Executor;
}
