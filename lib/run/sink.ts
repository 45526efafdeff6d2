import type { Outcome, TaskError } from '../errors.js';
import type { Backpressure } from './ledger.js';
import { resolveLate } from './pending-tasks.js';

export const STATUSES = ['fulfilled', 'restored', 'rejected'] as const;

/** A task that has its outcome. */
export interface Settled {
  readonly index: number;
  /** Its place among the tasks that were selected. */
  readonly position: number;
  /** The user's value, or a record that `resolveLate` has yet to parse. */
  readonly task: unknown;
  /** `restored` is a success that came from the checkpoint. */
  readonly status: (typeof STATUSES)[number];
  /** The result, or the `TaskError`. */
  readonly value: unknown;
  /** The encoded size of the task and its outcome. */
  readonly weight: number;
}

const RESTORED = { value: true, configurable: true, writable: true };

export function toOutcome(index: number, late: unknown, status: Settled['status'], value: unknown): Outcome {
  const task = resolveLate(late);
  if (status === 'rejected') return { index, task, status, reason: value as TaskError };
  const outcome: Outcome = { index, task, status: 'fulfilled', value };
  return status === 'restored' ? Object.defineProperty(outcome, 'restored', RESTORED) : outcome;
}

/** Outcomes come in any order, and V8 makes a slow dictionary of an array that is written far past its end. */
export function putAt<T>(column: (T | undefined)[], at: number, value: T): void {
  while (column.length < at) column.push(undefined);
  column[at] = value;
}

/** Why a run stops when its stream's reader leaves. That is no failure, so an error in cleaning up takes its place. */
export const READER_LEFT: unique symbol = Symbol('reader left');

/** How many bytes of tasks and outcomes may be pulled and not yet passed on. */
export const MAX_AHEAD_BYTES = 16 * 1024 * 1024;

/** Where the decoded outcomes of a run go. */
export interface Sink extends Backpressure {
  /** Whether it reads the `task` of what it is given. Finding that value costs time. */
  readonly needsTasks: boolean;
  accept(settled: Settled): void;
  /** A group of outcomes has been accepted. */
  flush?(): void;
}
