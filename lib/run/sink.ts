import type { Outcome, TaskError } from '../errors.js';

export const STATUSES = ['fulfilled', 'restored', 'rejected'] as const;

/** A task that has its outcome. */
export interface Settled {
  readonly index: number;
  /** Its place among the tasks that were selected. */
  readonly position: number;
  readonly task: unknown;
  /** `restored` is a success that came from the checkpoint. */
  readonly status: (typeof STATUSES)[number];
  /** The result, or the `TaskError`. */
  readonly value: unknown;
  /** The encoded size of the task and its outcome. */
  readonly weight: number;
}

const RESTORED = { value: true, configurable: true, writable: true };

export function toOutcome(index: number, task: unknown, status: Settled['status'], value: unknown): Outcome {
  if (status === 'rejected') return { index, task, status, reason: value as TaskError };
  const outcome: Outcome = { index, task, status: 'fulfilled', value };
  return status === 'restored' ? Object.defineProperty(outcome, 'restored', RESTORED) : outcome;
}

/** Outcomes come in any order, and V8 makes a slow dictionary of an array that is written far past its end. */
export function putAt<T>(column: (T | undefined)[], at: number, value: T): void {
  while (column.length < at) column.push(undefined);
  column[at] = value;
}

/** The reason for a stop that is no failure. An error in cleaning up takes its place. */
export const READER_LEFT: unique symbol = Symbol('reader left');

/** Where the outcomes of a run go. */
export interface Sink {
  /** How many it is holding for a reader, and their weight. */
  readonly heldCount: number;
  readonly heldBytes: number;
  /** The position that the reader cannot get past, or -1 if it has outcomes to read. */
  readonly awaitedPosition: number;
  /** Whether it has a reader, who should get the tasks that a failing source gave before. */
  readonly isStreaming: boolean;
  accept(settled: Settled): void;
  /** A group of outcomes has been accepted. */
  flush(): void;
}
