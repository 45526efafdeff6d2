/** About what a worker has to itself before it has loaded anything. */
const BARE_WORKER_MB = 16;
/** A peak is forgotten after one to two periods, so that a single large task does not slow all the rest of a run. */
const PERIOD_MS = 30_000;
const PERIOD_BATCHES = 20;

/** The most memory that a worker has lately been seen to need for one run, or for a pool's single calls. */
export class MemoryNeed {
  readonly slowStart = new SlowStart();
  #peakMb = 0;
  #earlierPeakMb = 0;
  #periodStart: number | undefined;
  #batchCount = 0;

  get mb(): number {
    return Math.max(BARE_WORKER_MB, this.#peakMb, this.#earlierPeakMb);
  }

  batchStarted(): void {
    this.#batchCount++;
  }

  /** A period also has to hold enough batches, since a long task may reach its peak only at its end. */
  observe(mb: number, now: number): void {
    if (now - (this.#periodStart ??= now) >= PERIOD_MS && this.#batchCount >= PERIOD_BATCHES) {
      this.#earlierPeakMb = this.#peakMb;
      this.#peakMb = this.#batchCount = 0;
      this.#periodStart = now;
    }
    this.#peakMb = Math.max(this.#peakMb, mb);
  }
}

/** The workers double after this long without growth, so that long tasks do not run one by one. */
const STEP_MS = 1000;
/** A need that has risen by less counts as steady. */
const GROWTH = 1.05;

/** How many workers may be busy with tasks whose need of memory is not known yet, where one kill would end the whole job. */
class SlowStart {
  #limit = 1;
  #steady: { needMb: number; since: number } | undefined;

  get limit(): number {
    return this.#limit;
  }

  /** Call it with each reading that is taken while a worker is loading the action or running a task. */
  observe(needMb: number, now: number): void {
    const steady = this.#steady;
    const isSteady = steady !== undefined && needMb <= GROWTH * steady.needMb;
    if (isSteady && now - steady.since < STEP_MS) return;
    if (isSteady) this.#limit *= 2;
    this.#steady = { needMb, since: now };
  }

  /** A task has been measured to its end. */
  end(): void {
    this.#limit = Infinity;
  }
}
