import type { Clock } from '../clock.js';
import type { TaskError } from '../errors.js';
import { IndexSet } from '../index-set.js';
import type { Progress } from './progress.js';

const KEPT_FAILURES = 20;

/** Counts the outcomes of a run. */
export class Tally {
  succeeded = 0;
  /** How many of the successes came from a checkpoint, and how many more will. */
  restored = 0;
  restorable = 0;
  failed = 0;
  readonly latestFailures: TaskError[] = [];
  readonly #clock: Clock;
  readonly #startedAt: number;
  #failedIndexes = IndexSet.from([]);
  #newlyFailed: number[] = [];

  constructor(
    public total: number | undefined,
    clock: Clock,
  ) {
    this.#clock = clock;
    this.#startedAt = clock.now();
  }

  fail(error: TaskError): void {
    this.failed++;
    if (this.#newlyFailed.push(error.index) > 100_000) this.#mergeFailed();
    if (this.latestFailures.push(error) > KEPT_FAILURES) this.latestFailures.shift();
  }

  progress(): Progress {
    const { total, succeeded, failed } = this;
    const elapsedMs = this.#clock.now() - this.#startedAt;
    const tasksPerSecond = (1000 * (succeeded + failed - this.restored)) / (elapsedMs || 1);
    const left = (total ?? NaN) - succeeded - failed - Math.max(0, this.restorable - this.restored);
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
