import type { EncodedTasks } from '../protocol/tasks.js';
import type { TaskQueue } from './task-queue.js';

const MAX_TASKS = 8192;
const MAX_BYTES = 256 * 1024;
const MAX_GROWTH = 8;

/** Sizes batches from the time and the bytes of the last one. The first holds one task. */
export class BatchSizer {
  readonly #targetMs: number;
  #size = 1;

  constructor(targetMs: number) {
    this.#targetMs = targetMs;
  }

  observe(count: number, elapsedMs: number, resultBytes: number): void {
    if (count === 0) return;
    const fitting = count * Math.min(this.#targetMs / (elapsedMs || 1e-3), MAX_BYTES / (resultBytes || 1));
    const ceiling = Math.min(MAX_TASKS, Math.max(this.#size, count * MAX_GROWTH));
    this.#size = Math.max(1, Math.min(Math.round(fitting), ceiling));
  }

  /** How many more tasks `queue` needs to have a full batch ready for each of `workerCount` workers, and one over. */
  demand(queue: TaskQueue, workerCount: number): number {
    return (workerCount + 1) * this.#size - queue.length;
  }

  /** As the queue runs dry the batches shrink, so that the workers finish together. */
  take(queue: TaskQueue, workerCount: number, maxCount = Infinity): EncodedTasks[] {
    return queue.take(Math.min(this.#size, Math.ceil(queue.length / workerCount), maxCount), MAX_BYTES);
  }
}
