import type { Outcome, TaskError } from '../../errors.js';
import type { KeptTasks } from '../source/source.js';
import type { Backpressure } from './store.js';

export const STATUSES = ['fulfilled', 'restored', 'rejected'] as const;

/** Tasks that follow one another, and have the same kind of outcome. */
export interface Settled {
  /** Those of the first. */
  readonly index: number;
  readonly position: number;
  /** Only for a sink that `needsTasks`. */
  readonly tasks: KeptTasks | undefined;
  /** `restored` is a success that came from the checkpoint. */
  readonly status: (typeof STATUSES)[number];
  /** The results, or one `TaskError`. The sink may keep the array, and change it. */
  readonly values: unknown[];
  /** The encoded size of the tasks and their outcomes. */
  readonly weight: number;
}

const RESTORED = { value: true, configurable: true, writable: true };

export function toOutcome(index: number, task: unknown, status: Settled['status'], value: unknown): Outcome {
  if (status === 'rejected') return { index, task, status, reason: value as TaskError };
  const outcome: Outcome = { index, task, status: 'fulfilled', value };
  return status === 'restored' ? Object.defineProperty(outcome, 'restored', RESTORED) : outcome;
}

/** How many bytes of tasks and outcomes may be pulled and not yet passed on. */
export const MAX_AHEAD_BYTES = 16 * 1024 * 1024;

/** Where the decoded outcomes of a run go. */
export interface Sink extends Backpressure {
  /** Whether it reads the `tasks` of what it is given. Finding those values costs time. */
  readonly needsTasks: boolean;
  accept(settled: Settled): void;
  /** A group of outcomes has been accepted. */
  flush?(): void;
}
