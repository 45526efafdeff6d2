/** Kills of smaller workers have other causes, such as an operator or a test of chaos. */
const LARGE_WORKER_MB = 100;
/** How soon a second kill of a large worker has to follow the first. */
const REPEAT_MS = 300_000;
/** How long after the kernel's counter has risen a kill is put down to it. */
const COUNTER_MS = 2000;
/** The wait before one more worker is tried. Each try can cost a task an attempt, so the wait doubles when one fails. */
const FIRST_WAIT_MS = 10_000;
const MAX_WAIT_MS = 600_000;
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
    // After a long calm, the earlier kills say nothing about this one.
    const last = this.#last && now - this.#last.at < CALM_WAITS * this.#last.waitMs ? this.#last : undefined;
    const hadGrown = last !== undefined && this.ceilingAt(now) > last.ceiling;
    this.#last = {
      at: now,
      ceiling: Math.max(1, Math.min(survivorCount, this.ceilingAt(now))),
      waitMs: Math.min(MAX_WAIT_MS, (last?.waitMs ?? FIRST_WAIT_MS) * (hadGrown ? 2 : 1)),
    };
    // A limit that no counter shows is remembered for as long as it takes to try it again.
    if (isLarge) this.#largeKillAt = now + this.#last.waitMs;
  }
}
