/** Bounds how many batches the runs of one reactor have under way. They are served in the order of asking. */
export class Quota {
  readonly #waiting = new Set<() => void>();
  #limit: number;
  #used = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  get limit(): number {
    return this.#limit;
  }

  /** True while more is held than a lowered limit allows. */
  get isExceeded(): boolean {
    return this.#used > this.#limit;
  }

  resize(limit: number): void {
    this.#limit = limit;
    this.#grant();
  }

  /** Calls `granted` once a place is held, which can be at once. */
  request(granted: () => void): void {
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
      if (this.#used >= this.#limit) return;
      this.#waiting.delete(granted);
      this.#used++;
      granted();
    }
  }
}
