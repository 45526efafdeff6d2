import type { TaskError } from '../errors.js';
import { IndexSet } from '../index-set.js';
import type { Timing } from '../protocol/messages.js';
import { noteTiming } from '../protocol/slowest.js';
import type { Clock } from '../support/clock.js';
import { FailureCauses } from './causes.js';
import { History } from './history.js';

/** How far a run is. */
export interface Progress {
  /** Known from the start for an array or from the job's `total`, and otherwise once the source has ended. */
  total: number | undefined;
  /** Includes the results that came from a checkpoint. */
  succeeded: number;
  failed: number;
  failedIndexes: IndexSet;
  elapsedMs: number;
  /** Over the whole run, without its pauses and the results that came from a checkpoint. */
  tasksPerSecond: number;
  /** Known once `total` is, and a task has finished. */
  etaMs: number | undefined;
  /** Up to ten tasks, longest first. Those under a millisecond are left out. */
  slowest: { index: number; durationMs: number }[];
}

const KEPT_FAILURES = 20;

/** Counts the outcomes of a run. */
export class ProgressCounter {
  readonly #clock: Clock;
  readonly #startedAt: number;
  readonly #latestFailures: TaskError[] = [];
  readonly #slowest: Timing[] = [];
  readonly #history = new History();
  readonly causes = new FailureCauses();
  #pausedMs = 0;
  #pausedAt: number | undefined;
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

  get total(): number | undefined {
    return this.#total;
  }

  get latestFailures(): readonly TaskError[] {
    return this.#latestFailures;
  }

  get isPaused(): boolean {
    return this.#pausedAt !== undefined;
  }

  get history(): [elapsedMs: number, count: number][] {
    return this.#history.until(this.#clock.now() - this.#startedAt, this.#runCount);
  }

  get #runCount(): number {
    return this.#succeeded + this.#failed - this.#restored;
  }

  setPaused(isPaused: boolean): void {
    this.noteMoment();
    if (!isPaused) this.#pausedMs += this.#clock.now() - (this.#pausedAt ?? this.#clock.now());
    this.#pausedAt = isPaused ? (this.#pausedAt ?? this.#clock.now()) : undefined;
  }

  noteMoment(): void {
    this.#history.note(this.#clock.now() - this.#startedAt, this.#runCount);
  }

  timed(index: number, durationMs: number): void {
    noteTiming(this.#slowest, index, durationMs);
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
    this.causes.add(error);
    if (this.#newlyFailed.push(error.index) > 100_000) this.#mergeFailed();
    if (this.#latestFailures.push(error) > KEPT_FAILURES) this.#latestFailures.shift();
  }

  progress(): Progress {
    const [succeeded, failed, now] = [this.#succeeded, this.#failed, this.#clock.now()];
    // One that the job gave can turn out too low.
    const total = succeeded + failed > (this.#total ?? 0) ? undefined : this.#total;
    const elapsedMs = now - this.#startedAt;
    const activeMs = (this.#pausedAt ?? now) - this.#startedAt - this.#pausedMs;
    const tasksPerSecond = (1000 * this.#runCount) / (activeMs || 1);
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
      slowest: this.#slowest.map((timing) => ({ ...timing })),
    };
  }

  #mergeFailed(): IndexSet {
    if (this.#newlyFailed.length > 0)
      this.#failedIndexes = this.#failedIndexes.union(IndexSet.from(this.#newlyFailed));
    this.#newlyFailed = [];
    return this.#failedIndexes;
  }
}
