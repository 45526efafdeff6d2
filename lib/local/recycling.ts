import { attemptOf } from '../protocol/tasks.js';
import type { Report } from '../protocol/messages.js';
import type { Lane } from './lane.js';

/** Says whether a worker may take more work, or is to be replaced. */
export class Recycling {
  /** A `leaving` worker still does the work that it has prepared for. An `unfit` one does not. */
  #standing: 'staying' | 'leaving' | 'unfit' = 'staying';
  #tasksRun = 0;

  constructor(private readonly maxTasks: number) {}

  get isStaying(): boolean {
    return this.#standing === 'staying';
  }

  get isUnfit(): boolean {
    return this.#standing === 'unfit';
  }

  /** Whether it has ended no batch with a task in it. */
  get isFresh(): boolean {
    return this.#tasksRun === 0;
  }

  askToLeave(): void {
    if (this.isStaying) this.#standing = 'leaving';
  }

  declareUnfit(): void {
    this.#standing = 'unfit';
  }

  /** The most tasks that its next batch may take from `lane`. With none, the lane needs a newer worker. */
  allowanceFor({ action, queue }: Lane): number {
    // A task that has met a leak must not meet it again, so retries go to workers that are far from that point.
    const isAtRisk = action.tasksUntilShortage !== Infinity && attemptOf(queue.first!) > 1;
    const limit = isAtRisk ? Math.floor(action.tasksUntilShortage / 2) : Infinity;
    return Math.min(this.maxTasks, limit) - this.#tasksRun;
  }

  batchEnded({ action }: Lane, { startedCount, retiresFor }: Report & { type: 'ended' }): void {
    this.#tasksRun += startedCount;
    if (retiresFor === 'shortage' && this.#tasksRun > 1) action.tasksUntilShortage = this.#tasksRun;
    if (retiresFor || this.#tasksRun >= this.maxTasks) this.declareUnfit();
  }
}
