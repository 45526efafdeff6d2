import type { Report } from '../../protocol/messages.js';
import type { Lane } from '../lane/lane.js';

/** Says whether a worker may take more work, or is to be replaced. */
export class Recycling {
  /** A `leaving` worker still runs a batch of the lane that it is starting or loading for. One that `mustLeave` does not. */
  #status: 'staying' | 'leaving' | 'mustLeave' = 'staying';
  #tasksRun = 0;

  constructor(
    private readonly maxTasks: number,
    /** Whether the pool has become too small for this worker. That ends if the pool grows again in time. */
    private readonly isSurplus: () => boolean,
  ) {}

  get isStaying(): boolean {
    return this.#status === 'staying' && !this.isSurplus();
  }

  get mustLeave(): boolean {
    return this.#status === 'mustLeave' || this.isSurplus();
  }

  /** Whether the worker has run no task, not counting a batch that is still under way. */
  get isFresh(): boolean {
    return this.#tasksRun === 0;
  }

  /** The worker leaves once its work in hand is done. */
  askToLeave(): void {
    if (this.#status === 'staying') this.#status = 'leaving';
  }

  forceToLeave(): void {
    this.#status = 'mustLeave';
  }

  /** The most tasks that the worker's next batch may take from `lane`. With none, the lane needs a newer worker. */
  allowanceFor({ action, queue }: Lane): number {
    // If tasks leak descriptors or memory, a retry on an old worker would fail for that again. So it goes to one that
    // has run at most half as many tasks as the worker that ran short.
    const isAtRisk = action.tasksUntilShortage !== Infinity && queue.first!.attempt > 1;
    const limit = isAtRisk ? Math.floor(action.tasksUntilShortage / 2) : Infinity;
    return Math.min(this.maxTasks, limit) - this.#tasksRun;
  }

  batchEnded({ action }: Lane, { startedCount, recycleFor }: Report & { type: 'ended' }): void {
    this.#tasksRun += startedCount;
    if (recycleFor === 'shortage' && this.#tasksRun > 1) action.tasksUntilShortage = this.#tasksRun;
    if (recycleFor || this.#tasksRun >= this.maxTasks) this.forceToLeave();
  }
}
