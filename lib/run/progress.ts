import type { TaskError } from '../errors.js';
import { IndexSet } from '../index-set.js';
import type { Timing } from '../protocol/messages.js';
import { noteTiming } from '../protocol/slowest.js';
import type { Clock } from '../support/clock.js';
import { FailureCauses } from './causes.js';
import { History } from './history.js';
import type { Plan } from './plan.js';

/** How far a run is. */
export interface Progress {
  /** Known from the start for an array or from the job's `total`, and otherwise once the source has ended. */
  total: number | undefined;
  /** Includes the results that came from a checkpoint. */
  succeeded: number;
  /** How many of `succeeded` came from the checkpoint. */
  restored: number;
  failed: number;
  /** A resumed `write` lists only the failures of this run. Its `rejects` has them all. */
  failedIndexes: IndexSet;
  elapsedMs: number;
  /** Over the whole run, without its pauses and the results that came from a checkpoint. */
  tasksPerSecond: number;
  /** Known once a task has finished, if `total` is known or the tasks come from files. */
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
  #restored = 0;
  /** How many outcomes came from a checkpoint, and how many will have in the end. Only that of `write` has failures. */
  #earlier = 0;
  #restorable = 0;
  #failed = 0;
  #failedIndexes = IndexSet.from([]);
  #newlyFailed: number[] = [];

  constructor(
    private readonly plan: Pick<Plan, 'expectedTotal' | 'source'>,
    clock: Clock,
  ) {
    this.#total = plan.expectedTotal;
    this.#clock = clock;
    this.#startedAt = clock.now();
  }

  /** For files it is estimated from their bytes, until they have been read to the end. */
  get likelyTotal(): number | undefined {
    return this.#total ?? this.plan.source.records?.estimatedTotal;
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
    return this.#succeeded + this.#failed - this.#earlier;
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

  succeed(): void {
    this.#succeeded++;
  }

  restore(succeeded: number, failed: number): void {
    this.#succeeded += succeeded;
    this.#restored += succeeded;
    this.#failed += failed;
    this.#earlier += succeeded + failed;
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
    const likelyTotal = total ?? this.plan.source.records?.estimatedTotal ?? NaN;
    const left = likelyTotal - succeeded - failed - Math.max(0, this.#restorable - this.#earlier);
    const etaMs = left <= 0 ? 0 : (1000 * left) / tasksPerSecond;
    const failedIndexes = this.#mergeFailed();
    return {
      total,
      succeeded,
      restored: this.#restored,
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
