import type { Outcome, TaskError } from '../errors.js';
import type { Task } from '../protocol/tasks.js';

export const NO_BYTES: Buffer = Buffer.alloc(0);

/** One task on its way through a run. */
export class Ticket implements Task {
  bytes = NO_BYTES;
  start = 0;
  end = 0;
  status: 'pending' | 'fulfilled' | 'rejected' = 'pending';
  /** The result, or the `TaskError`. */
  value: unknown = undefined;
  /** The encoded size of the task, and later of its outcome too. */
  weight = 0;
  fingerprint = 0;

  constructor(
    readonly index: number,
    /** Its place among the tasks that were selected. */
    readonly position: number,
    public task: unknown,
  ) {}
}

export function toOutcome(index: number, task: unknown, isFulfilled: boolean, value: unknown): Outcome {
  return isFulfilled
    ? { index, task, status: 'fulfilled', value }
    : { index, task, status: 'rejected', reason: value as TaskError };
}

/** The reason for a stop that is no failure. An error in cleaning up takes its place. */
export const READER_LEFT: unique symbol = Symbol('reader left');

/** Where the tickets of a run go. */
export interface Sink {
  /** How many tickets with an outcome it is holding for a reader, and their weight. */
  readonly heldCount: number;
  readonly heldBytes: number;
  /** The index that the reader cannot get past, or -1 if it has outcomes to read. */
  readonly awaitedIndex: number;
  /** Whether it has a reader, who should get the tasks that a failing source gave before. */
  readonly isStreaming: boolean;
  /** In input order, before `accept`. */
  expect(ticket: Ticket): void;
  accept(ticket: Ticket): void;
  /** A group of tickets has been accepted. */
  flush(): void;
}
