import type { TaskError } from '../errors.js';
import { IndexSet } from '../index-set.js';
import type { Clock } from '../support/clock.js';

/** How far a run is. */
export interface Progress {
  /** Known from the start for an array, and otherwise once the source has ended. */
  total: number | undefined;
  /** Includes the results that came from a checkpoint. */
  succeeded: number;
  failed: number;
  failedIndexes: IndexSet;
  elapsedMs: number;
  /** Over the whole run, without the results that came from a checkpoint. */
  tasksPerSecond: number;
  /** Known once `total` is, and a task has finished. */
  etaMs: number | undefined;
}

const KEPT_FAILURES = 20;

/** Counts the outcomes of a run. */
export class ProgressCounter {
  readonly #clock: Clock;
  readonly #startedAt: number;
  readonly #latestFailures: TaskError[] = [];
  #total: number | undefined;
  #succeeded = 0;
  /** How many of the successes came from a checkpoint, and how many will have in the end. */
  #restored = 0;
  #restorable = 0;
  #failed = 0;
  #failedIndexes = IndexSet.from([]);
  #newlyFailed: number[] = [];

  constructor(total: number | undefined, clock: Clock) {
    this.#total = total;
    this.#clock = clock;
    this.#startedAt = clock.now();
  }

  get latestFailures(): readonly TaskError[] {
    return this.#latestFailures;
  }

  setTotal(total: number): void {
    this.#total = total;
  }

  expectRestored(count: number): void {
    this.#restorable = count;
  }

  succeed(isRestored: boolean): void {
    this.#succeeded++;
    if (isRestored) this.#restored++;
  }

  fail(error: TaskError): void {
    this.#failed++;
    if (this.#newlyFailed.push(error.index) > 100_000) this.#mergeFailed();
    if (this.#latestFailures.push(error) > KEPT_FAILURES) this.#latestFailures.shift();
  }

  progress(): Progress {
    const [total, succeeded, failed] = [this.#total, this.#succeeded, this.#failed];
    const elapsedMs = this.#clock.now() - this.#startedAt;
    const tasksPerSecond = (1000 * (succeeded + failed - this.#restored)) / (elapsedMs || 1);
    const left = (total ?? NaN) - succeeded - failed - Math.max(0, this.#restorable - this.#restored);
    const etaMs = left <= 0 ? 0 : (1000 * left) / tasksPerSecond;
    const failedIndexes = this.#mergeFailed();
    return {
      total,
      succeeded,
      failed,
      failedIndexes,
      elapsedMs,
      tasksPerSecond,
      etaMs: Number.isFinite(etaMs) ? etaMs : undefined,
    };
  }

  #mergeFailed(): IndexSet {
    if (this.#newlyFailed.length > 0)
      this.#failedIndexes = this.#failedIndexes.union(IndexSet.from(this.#newlyFailed));
    this.#newlyFailed = [];
    return this.#failedIndexes;
  }
}
