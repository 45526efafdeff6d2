import type { WorkerProcess } from '../../process/process.js';
import type { Clock } from '../../support/clock.js';
import type { SentBatch } from './sent-batch.js';

const POLL_MS = 50;
/** Once the worker can start no further task of its batch, there is little left to see. */
const RELAXED_POLL_MS = 1000;
/** The least time that a worker gets between two tasks, whatever the timeout, since reading a large batch takes time. */
export const MIN_STALL_MS = 3000;

/** How far the worker was when the watchdog last saw it move on. */
interface Observation {
  finishedCount: number;
  isRunning: boolean;
  at: number;
  /** How long the parent's event loop has been blocked since. */
  blockedMs: number;
  /** The deadline after `blockedMs` has been added to it. */
  extendedTo?: number;
}

export interface WatchdogListener {
  /** The worker will start no further task of the batch. */
  overran(): void;
  timedOut(): void;
  /** The worker is stuck, but not in a task. */
  stalled(): void;
}

/**
 * Polls a worker while it has a batch, and tells when it takes too long. A task's time counts from when it is first seen running, so a
 * timeout can come one poll late, but never early, even if the parent itself was blocked.
 */
export class Watchdog {
  readonly #pollMs: number;
  readonly #stallMs: number;
  #cancel: (() => void) | undefined;
  /** When the batch was first seen to have begun. The worker's time for starting tasks counts from no later than this. */
  #firstSignAt = Infinity;
  #hasOverrun = false;
  #seen: Observation;

  constructor(
    private readonly batch: SentBatch,
    private readonly process: WorkerProcess,
    private readonly clock: Clock,
    startTimeoutMs: number,
    private readonly listener: WatchdogListener,
  ) {
    const { timeoutMs } = batch.lane.limits;
    this.#pollMs = Math.min(POLL_MS, timeoutMs / 10);
    this.#stallMs = Math.max(MIN_STALL_MS, Math.min(timeoutMs, startTimeoutMs));
    this.#seen = { finishedCount: 0, isRunning: false, at: batch.sentAt, blockedMs: 0 };
    this.#wait(this.#pollMs);
  }

  /** About when the current task began. */
  get since(): number {
    return this.batch.passedCount === 0 ? this.batch.sentAt : this.#seen.at;
  }

  /** The worker has just sent its results. A poll before the next would only take those of quick tasks from the journal, one by one. */
  postpone(): void {
    if (this.#cancel && !this.#hasOverrun) this.#wait(this.#pollMs);
  }

  stop(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }

  #wait(ms: number): void {
    this.#cancel?.();
    const dueAt = this.clock.now() + Math.max(ms, 0);
    this.#cancel = this.clock.after(ms, () => {
      const askedAt = this.clock.now();
      if (askedAt - dueAt > POLL_MS) this.#seen.blockedMs += askedAt - dueAt;
      this.process.catchUp(() => this.#check(askedAt));
    });
  }

  /** Called once all that the worker had reported by `askedAt` has been read. */
  #check(askedAt: number): void {
    if (!this.#cancel) return;
    const { batch } = this;
    const now = this.clock.now();
    const finishedCount = batch.passedCount;
    const isRunning = batch.running !== undefined;
    if (
      finishedCount !== this.#seen.finishedCount ||
      isRunning !== this.#seen.isRunning ||
      this.process.hasDebugger
    ) {
      this.#seen = { finishedCount, isRunning, at: now, blockedMs: 0 };
    }
    if (isRunning || finishedCount > 0) this.#firstSignAt = Math.min(this.#firstSignAt, now);

    const deadline = this.#deadline(isRunning ? batch.lane.limits.timeoutMs : this.#stallMs, askedAt);
    if (askedAt >= deadline) return isRunning ? this.listener.timedOut() : this.listener.stalled();
    const overruns = !this.#hasOverrun && askedAt > this.#firstSignAt + batch.startWithinMs;
    this.#hasOverrun ||= overruns;
    this.#wait(Math.min(this.#hasOverrun ? RELAXED_POLL_MS : this.#pollMs, deadline - now));
    if (overruns) this.listener.overran();
  }

  /** A task that prints or notifies may have been waiting for a blocked parent, so it gets that time back, once. */
  #deadline(limitMs: number, askedAt: number): number {
    const seen = this.#seen;
    if (askedAt >= seen.at + limitMs) seen.extendedTo ??= askedAt + Math.min(seen.blockedMs, limitMs);
    return seen.extendedTo ?? seen.at + limitMs;
  }
}
