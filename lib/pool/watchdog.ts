import type { Clock } from '../clock.js';
import type { Batch } from './batch.js';
import type { WorkerProcess } from './process.js';

const POLL_MS = 50;
const RELAXED_POLL_MS = 1000;
/** Reading a large batch takes time, so a short timeout does not apply between tasks. */
const MIN_STALL_MS = 3000;

export interface Alarms {
  /** The worker will start no further task of the batch. */
  overran(): void;
  timedOut(): void;
  /** It is stuck, but not in a task. */
  stalled(): void;
}

/**
 * Watches a batch that is overdue. A task's time counts from when it is first seen running, so a
 * timeout can come one poll late, but never early, even if the parent itself was blocked.
 */
export class Watchdog {
  readonly #pollMs: number;
  readonly #stallMs: number;
  #cancel: (() => void) | undefined;
  #firstSignAt = Infinity;
  #hasOverrun = false;
  #seen: { finished: number; isRunning: boolean; at: number };

  constructor(
    private readonly batch: Batch,
    private readonly process: WorkerProcess,
    private readonly clock: Clock,
    startTimeoutMs: number,
    private readonly alarms: Alarms,
  ) {
    const { timeoutMs } = batch.job.terms;
    this.#pollMs = Math.min(POLL_MS, timeoutMs / 10);
    this.#stallMs = Math.max(MIN_STALL_MS, Math.min(timeoutMs, startTimeoutMs));
    this.#seen = { finished: 0, isRunning: false, at: batch.sentAt };
    this.#wait(this.#pollMs);
  }

  /** About when the current task began. */
  get since(): number {
    return this.batch.finished === 0 ? this.batch.sentAt : this.#seen.at;
  }

  stop(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }

  #wait(ms: number): void {
    this.#cancel = this.clock.after(ms, () => {
      const askedAt = this.clock.now();
      this.process.catchUp(() => this.#judge(askedAt));
    });
  }

  /** The ledger now holds all that had happened by `askedAt`. */
  #judge(askedAt: number): void {
    if (!this.#cancel) return;
    const { batch } = this;
    const now = this.clock.now();
    const { finished } = batch;
    const isRunning = batch.running !== undefined;
    if (finished !== this.#seen.finished || isRunning !== this.#seen.isRunning) {
      this.#seen = { finished, isRunning, at: now };
    }
    if (isRunning || finished > 0) this.#firstSignAt = Math.min(this.#firstSignAt, now);

    const deadline = this.#seen.at + (isRunning ? batch.job.terms.timeoutMs : this.#stallMs);
    if (askedAt >= deadline) return isRunning ? this.alarms.timedOut() : this.alarms.stalled();
    const overruns = !this.#hasOverrun && askedAt > this.#firstSignAt + batch.budgetMs;
    this.#hasOverrun ||= overruns;
    this.#wait(Math.min(this.#hasOverrun ? RELAXED_POLL_MS : this.#pollMs, deadline - now));
    if (overruns) this.alarms.overran();
  }
}
