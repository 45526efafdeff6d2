import type { TaskError } from '../../errors.js';
import { IndexSet } from '../../index-set.js';
import type { Timing } from '../../protocol/messages.js';
import { noteTiming } from '../../protocol/slowest.js';
import type { Clock } from '../../support/clock.js';
import type { Progress } from '../job/options.js';
import type { Source } from '../source/source.js';
import { type FailureCause, FailureCauses } from './causes.js';

const KEPT_FAILURES = 20;

/** Outcomes of an earlier run. */
interface Restored {
  succeeded: number;
  failed: number;
  causes?: readonly FailureCause[] | undefined;
  failedIndexes?: Iterable<number> | undefined;
}

/** Counts the outcomes of a run. */
export class ProgressCounter {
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
  /** How many outcomes came from the checkpoint. That of a `write` counts failures too. */
  #earlier = 0;
  /** How many it is expected to give in all. They take no time, so the time left is reckoned without them. */
  #restorable = 0;
  #failed = 0;
  #failedIndexes = IndexSet.from([]);
  #newlyFailed: number[] = [];

  constructor(
    private readonly plan: { readonly expectedTotal: number | undefined; readonly source: Source },
    private readonly clock: Clock,
  ) {
    this.#total = plan.expectedTotal;
    this.#startedAt = clock.now();
  }

  /** The total, or for files that have not been read to the end, an estimate from their bytes. */
  get likelyTotal(): number | undefined {
    return this.#knownTotal ?? this.plan.source.estimatedTotal;
  }

  /** How much of the run is done, from 0 to 1. */
  get share(): number | undefined {
    const share = this.#doneCount / (this.likelyTotal ?? NaN);
    return share >= 0 ? Math.min(1, share) : undefined;
  }

  get latestFailures(): readonly TaskError[] {
    return this.#latestFailures;
  }

  get failedCount(): number {
    return this.#failed;
  }

  get isPaused(): boolean {
    return this.#pausedAt !== undefined;
  }

  get history(): [elapsedMs: number, count: number][] {
    return this.#history.until(this.#elapsedMs, this.#runCount);
  }

  get #elapsedMs(): number {
    return this.clock.now() - this.#startedAt;
  }

  get #doneCount(): number {
    return this.#succeeded + this.#failed;
  }

  get #runCount(): number {
    return this.#doneCount - this.#earlier;
  }

  /** The job's `total` is the user's guess, and is dropped once it turns out too low. */
  get #knownTotal(): number | undefined {
    return this.#doneCount > (this.#total ?? 0) ? undefined : this.#total;
  }

  setPaused(isPaused: boolean): void {
    this.noteMoment();
    if (isPaused) return void (this.#pausedAt ??= this.#elapsedMs);
    if (this.#pausedAt !== undefined) this.#pausedMs += this.#elapsedMs - this.#pausedAt;
    this.#pausedAt = undefined;
  }

  noteMoment(): void {
    this.#history.note(this.#elapsedMs, this.#runCount);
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

  succeed(count: number): void {
    this.#succeeded += count;
  }

  restore({ succeeded, failed, causes = [], failedIndexes = [] }: Restored): void {
    for (const index of failedIndexes) this.#newlyFailed.push(index);
    for (const cause of causes) this.causes.merge(cause);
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
    const [elapsedMs, { files }] = [this.#elapsedMs, this.plan.source];
    const tasksPerSecond = (1000 * this.#runCount) / ((this.#pausedAt ?? elapsedMs) - this.#pausedMs || 1);
    const left = (this.likelyTotal ?? NaN) - this.#doneCount - Math.max(0, this.#restorable - this.#earlier);
    const etaMs = left <= 0 ? 0 : (1000 * left) / tasksPerSecond;
    return {
      total: this.#knownTotal,
      succeeded: this.#succeeded,
      restored: this.#restored,
      failed: this.#failed,
      failedIndexes: this.#mergeFailed(),
      elapsedMs,
      tasksPerSecond,
      etaMs: Number.isFinite(etaMs) ? etaMs : undefined,
      slowest: this.#slowest.map((timing) => ({
        ...timing,
        ...(files?.hasRecords === false && { file: files.list[timing.index]!.name }),
      })),
    };
  }

  #mergeFailed(): IndexSet {
    if (this.#newlyFailed.length > 0)
      this.#failedIndexes = this.#failedIndexes.union(IndexSet.from(this.#newlyFailed));
    this.#newlyFailed = [];
    return this.#failedIndexes;
  }
}

const MAX_POINTS = 240;

/** How many tasks had been run at moments throughout a run. The longer it lasts, the further apart they are. */
export class History {
  #points: [elapsedMs: number, count: number][] = [[0, 0]];
  #stepMs = 500;

  note(elapsedMs: number, count: number): void {
    if (elapsedMs - this.#points.at(-1)![0] < this.#stepMs) return;
    if (this.#points.push([Math.round(elapsedMs), count]) <= MAX_POINTS) return;
    this.#points = this.#points.filter((_, place) => place % 2 === 0);
    this.#stepMs *= 2;
  }

  /** Gives the points so far, with this one as the last. */
  until(elapsedMs: number, count: number): [number, number][] {
    // Too short a last step would show as a spike.
    const isRecent = this.#points.length > 1 && elapsedMs - this.#points.at(-1)![0] < this.#stepMs / 2;
    return [...this.#points.slice(0, isRecent ? -1 : undefined), [Math.round(elapsedMs), count]];
  }
}
