const { setImmediate } = process.getBuiltinModule('node:timers');

/** About as long as a caller takes to answer a result with its next call. */
const SPIN_MS = 0.15;
const MAX_SKIPS = 256;

/**
 * Keeps the event loop turning for a moment after a batch, since waking a process is a large part of a single call.
 * That wastes CPU time if no batch comes. So after each such miss, it skips twice as many batches before it tries again.
 */
export class SpinWait {
  #until: number | undefined;
  #skips = 0;
  #penalty = 1;

  constructor(private readonly now: () => number) {}

  batchEnded(): void {
    if (this.#skips-- > 0) return;
    const until = (this.#until = this.now() + SPIN_MS);
    const turn = (): void => {
      if (this.#until === until && this.now() < until) setImmediate(turn);
    };
    setImmediate(turn);
  }

  batchArrived(): void {
    if (this.#until === undefined) return;
    const wasInTime = this.now() < this.#until;
    this.#until = undefined;
    this.#skips = wasInTime ? 0 : this.#penalty;
    this.#penalty = wasInTime ? Math.ceil(this.#penalty / 2) : Math.min(2 * this.#penalty, MAX_SKIPS);
  }
}
