import type { Span, Ticket } from '../protocol/span.js';
import type { Job } from './job.js';
import { TaskQueue } from './task-queue.js';

/** A worker starts no task of a batch that has taken this long. */
const BUDGET_MS = 70;

/** The parent's ledger of the tasks that one worker was sent. */
export class Batch {
  /** Never more than the timeout, so that no task can start between a timeout and the kill. */
  readonly budgetMs: number;
  /** How many tasks have an outcome. They finish in order. */
  finished = 0;
  resultBytes = 0;
  #isMarked = false;
  readonly #unfinished = new TaskQueue();

  constructor(
    readonly job: Job,
    spans: readonly Span[],
    readonly sentAt: number,
  ) {
    this.#unfinished.add(spans);
    this.budgetMs = Math.min(BUDGET_MS, job.terms.timeoutMs);
  }

  /** The first task without an outcome. */
  get next(): Ticket | undefined {
    return this.#unfinished.first;
  }

  get running(): Ticket | undefined {
    return this.#isMarked ? this.next : undefined;
  }

  get unfinishedCount(): number {
    return this.#unfinished.length;
  }

  mark(isRunning: boolean): void {
    this.#isMarked = isRunning;
  }

  /** Takes the outcome of the next task, and gives that task. Any other index is a broken protocol. */
  finish(index: number): Ticket {
    const task = this.#unfinished.shift(index);
    if (!task) throw new Error(`it reported task ${index} out of turn`);
    this.#isMarked = false;
    this.finished++;
    return task;
  }

  /** Returns the tasks that have not started to their job. A later mark for one of them counts for nothing. */
  handBack(): void {
    const unstarted = this.#unfinished.takeAfter(this.#isMarked ? 1 : 0);
    if (!this.job.isStopped) this.job.queue.add(unstarted);
  }
}
