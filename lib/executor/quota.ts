/** Bounds how many batches the runs of one reactor have under way. They are served in the order of asking. */
export class Quota {
  readonly #waiting = new Set<() => void>();
  #limit: number;
  #used = 0;
  #isPaused = false;

  constructor(limit: number) {
    this.#limit = limit;
  }

  get limit(): number {
    return this.#limit;
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  /** True while more is held than a lowered limit or a pause allows. */
  get isExceeded(): boolean {
    return this.#isPaused || this.#used > this.#limit;
  }

  resize(limit: number): void {
    this.#limit = limit;
    this.#grant();
  }

  setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
    this.#grant();
  }

  /** Calls `granted` once a place is held, which can be at once. */
  request(granted: () => void): void {
    // Single calls always find room, and this spares each of them a way through the set.
    if (this.#waiting.size === 0 && !this.#isPaused && this.#used < this.#limit) {
      this.#used++;
      return granted();
    }
    this.#waiting.add(granted);
    this.#grant();
  }

  release(): void {
    this.#used--;
    this.#grant();
  }

  #grant(): void {
    if (this.#waiting.size === 0) return;
    for (const granted of this.#waiting) {
      if (this.#isPaused || this.#used >= this.#limit) return;
      this.#waiting.delete(granted);
      this.#used++;
      granted();
    }
  }
}
