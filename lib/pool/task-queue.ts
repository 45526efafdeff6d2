import type { Task } from '../protocol/tasks.js';

/** The tasks of one job that wait for a batch, the lowest index first. */
export class TaskQueue<T extends Task = Task> {
  /** No batch may begin past this index. */
  holdAfter = Infinity;
  #tasks: T[] = [];
  #head = 0;

  get length(): number {
    return this.#tasks.length - this.#head;
  }

  /** How many tasks could be handed out now. */
  get available(): number {
    const first = this.#tasks[this.#head];
    return first && first.index <= this.holdAfter ? this.length : 0;
  }

  add(tasks: readonly T[]): void {
    let last = this.#tasks.at(-1)?.index ?? -1;
    let isSorted = true;
    for (const task of tasks) {
      isSorted &&= task.index > last;
      last = task.index;
    }
    this.#tasks = this.#tasks.slice(this.#head).concat(tasks);
    this.#head = 0;
    // Retried and handed-back tasks go before the later ones, whose outcomes may be waiting for them.
    if (!isSorted) this.#tasks.sort((a, b) => a.index - b.index);
  }

  /** Takes at least one task, if there is one, and more while both limits allow. */
  take(maxCount: number, maxBytes: number): T[] {
    const start = this.#head;
    let bytes = 0;
    for (let task = this.#tasks[start]; task; task = this.#tasks[++this.#head]) {
      bytes += task.end - task.start;
      if (this.#head > start && (this.#head - start >= maxCount || bytes > maxBytes)) break;
    }
    const taken = this.#tasks.slice(start, this.#head);
    if (this.length === 0) this.clear();
    return taken;
  }

  clear(): void {
    this.#tasks = [];
    this.#head = 0;
  }
}
