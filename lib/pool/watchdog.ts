import type { Clock } from '../clock.js';
import type { Batch } from './batch.js';
import type { WorkerProcess } from './process.js';

const POLL_MS = 50;
const RELAXED_POLL_MS = 1000;
/** Reading a large batch takes time, so a short timeout does not apply between tasks. */
export const MIN_STALL_MS = 3000;

interface Sighting {
  finished: number;
  isRunning: boolean;
  at: number;
  /** How long the parent's event loop has been blocked since. */
  blockedMs: number;
  extendedTo?: number;
}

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
  #seen: Sighting;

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
    this.#seen = { finished: 0, isRunning: false, at: batch.sentAt, blockedMs: 0 };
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
    const dueAt = this.clock.now() + Math.max(ms, 0);
    this.#cancel = this.clock.after(ms, () => {
      const askedAt = this.clock.now();
      if (askedAt - dueAt > POLL_MS) this.#seen.blockedMs += askedAt - dueAt;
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
      this.#seen = { finished, isRunning, at: now, blockedMs: 0 };
    }
    if (isRunning || finished > 0) this.#firstSignAt = Math.min(this.#firstSignAt, now);

    const deadline = this.#deadline(isRunning ? batch.job.terms.timeoutMs : this.#stallMs, askedAt);
    if (askedAt >= deadline) return isRunning ? this.alarms.timedOut() : this.alarms.stalled();
    const overruns = !this.#hasOverrun && askedAt > this.#firstSignAt + batch.budgetMs;
    this.#hasOverrun ||= overruns;
    this.#wait(Math.min(this.#hasOverrun ? RELAXED_POLL_MS : this.#pollMs, deadline - now));
    if (overruns) this.alarms.overran();
  }

  /** A task that prints or notifies may have been waiting for a blocked parent, so it gets that time back, once. */
  #deadline(limitMs: number, askedAt: number): number {
    const seen = this.#seen;
    if (askedAt >= seen.at + limitMs) seen.extendedTo ??= askedAt + Math.min(seen.blockedMs, limitMs);
    return seen.extendedTo ?? seen.at + limitMs;
  }
}
