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
