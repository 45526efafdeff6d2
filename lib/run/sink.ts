import type { Outcome, TaskError } from '../errors.js';

/** A task that has its outcome. */
export interface Settled {
  readonly index: number;
  /** Its place among the tasks that were selected. */
  readonly position: number;
  readonly task: unknown;
  readonly isFulfilled: boolean;
  /** The result, or the `TaskError`. */
  readonly value: unknown;
  /** The encoded size of the task and its outcome. */
  readonly weight: number;
}

export function toOutcome(index: number, task: unknown, isFulfilled: boolean, value: unknown): Outcome {
  return isFulfilled
    ? { index, task, status: 'fulfilled', value }
    : { index, task, status: 'rejected', reason: value as TaskError };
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
