import { TaskQueue } from '../executor/task-queue.js';
import type { EncodedTask, EncodedTasks } from '../protocol/tasks.js';
import type { Lane } from './lane.js';

/** Long enough that the round trip between batches costs about 1%. A stop does not wait for a batch's end. */
const TARGET_MS = 40;
/** With many workers, batches grow, so that no more than 400 a second wait for the one parent. */
const TARGET_MS_PER_WORKER = 2.5;
const MAX_TARGET_MS = 320;
/** A worker starts no task of a batch that has taken this many times its target. */
const BUDGET = 1.75;

/** What the parent knows of the tasks that one worker was sent. */
export class SentBatch {
  /** How long a batch should take. */
  readonly targetMs: number;
  /** Never more than the timeout, so that no task can start between a timeout and the kill. */
  readonly budgetMs: number;
  readonly #unfinished = new TaskQueue();
  #finishedCount = 0;
  #resultBytes = 0;
  #isTaskRunning = false;

  constructor(
    readonly lane: Lane,
    tasks: readonly EncodedTasks[],
    readonly sentAt: number,
    parallelism: number,
  ) {
    this.#unfinished.add(tasks);
    this.targetMs = Math.min(MAX_TARGET_MS, Math.max(TARGET_MS, TARGET_MS_PER_WORKER * parallelism));
    this.budgetMs = Math.min(BUDGET * this.targetMs, lane.limits.timeoutMs);
  }

  /** The first task without an outcome. Tasks finish in order. */
  get next(): EncodedTask | undefined {
    return this.#unfinished.first;
  }

  get running(): EncodedTask | undefined {
    return this.#isTaskRunning ? this.next : undefined;
  }

  get finishedCount(): number {
    return this.#finishedCount;
  }

  get unfinishedCount(): number {
    return this.#unfinished.length;
  }

  get resultBytes(): number {
    return this.#resultBytes;
  }

  /** Says whether the worker is in the next task, or has not begun it after all. */
  setRunning(isRunning: boolean): void {
    this.#isTaskRunning = isRunning;
  }

  /** Takes the outcome of the next task, and gives that task. Any other index is a broken protocol. */
  finish(index: number, resultBytes: number): EncodedTask {
    const task = this.#unfinished.shift(index);
    if (!task) throw new Error(`it reported task ${index} out of order`);
    this.#isTaskRunning = false;
    this.#finishedCount++;
    this.#resultBytes += resultBytes;
    return task;
  }

  /** Returns the tasks that have not started to their lane. A later start of one of them counts for nothing. */
  handBack(): void {
    this.lane.add(this.#unfinished.takeAfter(this.#isTaskRunning ? 1 : 0));
  }
}
