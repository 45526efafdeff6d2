/** Kills of smaller workers have other causes, such as an operator or a test of chaos. */
const LARGE_WORKER_MB = 100;
/** A kill of a large worker counts as one for memory if it follows another this soon. */
const REPEAT_MS = 300_000;
/** How long after the kernel's counter has risen a kill is put down to it. */
const COUNTER_MS = 2000;
/** The wait before one more worker is tried. Each try can cost a task an attempt, so the wait doubles when one fails. */
const FIRST_WAIT_MS = 10_000;
const MAX_WAIT_MS = 600_000;
/** After this many waits without a kill, the earlier kills say nothing about the next. */
const CALM_WAITS = 10;

/** Tells which kills from outside were for memory, and how many workers may be busy because of them. */
export class MemoryKills {
  #counter: number | undefined;
  #counterRoseAt = -Infinity;
  #largeKillAt = -Infinity;
  #last: { at: number; ceiling: number; waitMs: number } | undefined;

  ceilingAt(now: number): number {
    const last = this.#last;
    return last ? last.ceiling + Math.floor((now - last.at) / last.waitMs) : Infinity;
  }

  /** Takes the kernel's count of its kills for memory. */
  counted(killCount: number, now: number): void {
    if (killCount > (this.#counter ?? killCount)) this.#counterRoseAt = now;
    this.#counter = killCount;
  }

  /** Something else has sent a worker `SIGKILL`, and `survivorCount` others were at work beside it. */
  killed(sizeMb: number, survivorCount: number, now: number): void {
    const isLarge = sizeMb >= LARGE_WORKER_MB;
    const isForMemory =
      now - this.#counterRoseAt <= COUNTER_MS || (isLarge && now - this.#largeKillAt <= REPEAT_MS);
    if (isLarge) this.#largeKillAt = now;
    if (!isForMemory) return;
    const last = this.#last && now - this.#last.at < CALM_WAITS * this.#last.waitMs ? this.#last : undefined;
    const hadGrown = last !== undefined && this.ceilingAt(now) > last.ceiling;
    this.#last = {
      at: now,
      ceiling: Math.max(1, Math.min(survivorCount, this.ceilingAt(now))),
      waitMs: Math.min(MAX_WAIT_MS, (last?.waitMs ?? FIRST_WAIT_MS) * (hadGrown ? 2 : 1)),
    };
    // The wait can be longer than `REPEAT_MS`, and a kill that follows the next try must still count as a second one.
    if (isLarge) this.#largeKillAt = now + this.#last.waitMs;
  }
}
