import type { Failure } from '../executor/executor.js';
import { TaskQueue } from '../executor/task-queue.js';
import type { WorkerProcess } from '../process/process.js';
import type { Report } from '../protocol/messages.js';
import { attemptOf, bytesOf, type EncodedTask, type EncodedTasks } from '../protocol/tasks.js';
import type { BatchTally } from './failure-rows.js';
import type { Lane } from './lane.js';

/** Long enough that the round trip between batches costs about 1%. A stop does not wait for a batch's end. */
const TARGET_MS = 40;
/** With many workers, batches grow, so that no more than 400 a second wait for the one parent. */
const TARGET_MS_PER_WORKER = 2.5;
const MAX_TARGET_MS = 320;
/** A worker starts no task of a batch that has taken this many times its target. */
const OVERRUN = 1.75;

const NO_ROW = { length: 0, firstAttempts: 0 };

/** What the parent knows of the tasks that one worker was sent. */
export class SentBatch implements BatchTally {
  /** How long a batch should take. */
  readonly #targetMs: number;
  /**
   * How long the worker may go on starting its tasks. It is never more than the timeout: the tasks behind one that has
   * timed out go to another worker at once, and would run twice if this one could still start them before it is killed.
   */
  readonly startWithinMs: number;
  readonly #unfinished = new TaskQueue();
  #finishedCount = 0;
  #failedCount = 0;
  /** The latest row of failures, and how many tasks had finished at its end. */
  #row = NO_ROW;
  #rowEnd = 0;
  #resultBytes = 0;
  #isTaskRunning = false;

  /** Takes as many tasks from `lane` as suit one of `parallelism` workers, up to `maxCount`, and sends them. */
  static send(
    process: WorkerProcess,
    lane: Lane,
    parallelism: number,
    maxCount: number,
    now: number,
  ): SentBatch {
    const tasks = lane.action.sizer.take(lane.queue, parallelism, maxCount);
    const batch = new SentBatch(lane, tasks, now, parallelism);
    const { startWithinMs } = batch;
    const { stopAtAttempt } = lane.limits;
    process.send({ type: 'batch', actionId: lane.action.id, startWithinMs, stopAtAttempt }, bytesOf(tasks));
    return batch;
  }

  private constructor(
    readonly lane: Lane,
    tasks: readonly EncodedTasks[],
    readonly sentAt: number,
    parallelism: number,
  ) {
    this.#unfinished.add(tasks);
    this.#targetMs = Math.min(MAX_TARGET_MS, Math.max(TARGET_MS, TARGET_MS_PER_WORKER * parallelism));
    this.startWithinMs = Math.min(OVERRUN * this.#targetMs, lane.limits.timeoutMs);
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

  get failedCount(): number {
    return this.#failedCount;
  }

  get row(): BatchTally['row'] {
    return this.#rowEnd === this.#finishedCount ? this.#row : NO_ROW;
  }

  /** Says whether the worker is in the next task, or has not begun it after all. */
  setRunning(isRunning: boolean): void {
    this.#isTaskRunning = isRunning;
  }

  /** Gives the next task's result to the lane's listener. The bytes are only valid during the call. */
  succeed(index: number, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    const task = this.#finish(index, end - start);
    this.lane.taskFinished();
    this.lane.listener.succeeded(task, bytes, start, end, pid);
  }

  /** Gives the next task's failure to the lane's listener. */
  fail(index: number, failure: Failure): void {
    const { length, firstAttempts } = this.row;
    const task = this.#finish(index, ('thrown' in failure && failure.thrown?.length) || 0);
    this.#failedCount++;
    this.#row = { length: length + 1, firstAttempts: firstAttempts + Number(attemptOf(task) === 1) };
    this.#rowEnd = this.#finishedCount;
    this.lane.taskFinished();
    this.lane.listener.failed(task, failure);
  }

  /** The worker has ended it. Sizes the next batch by this one, and returns what is left of it to the lane. */
  end({ elapsedMs, slowest }: Report & { type: 'ended' }): void {
    const { listener, action } = this.lane;
    for (const { index, durationMs } of slowest ?? []) listener.timed?.(index, durationMs);
    action.sizer.observe(this.#finishedCount, elapsedMs / this.#targetMs, this.#resultBytes);
    this.#isTaskRunning = false;
    this.handBack();
  }

  /** Returns the tasks that have not started to their lane. A later start of one of them counts for nothing. */
  handBack(): void {
    this.lane.add(this.#unfinished.takeAfter(this.#isTaskRunning ? 1 : 0));
  }

  /** Tasks finish in order, so any index but the next task's is a broken protocol. */
  #finish(index: number, resultBytes: number): EncodedTask {
    const task = this.#unfinished.shift(index);
    if (!task) throw new Error(`it reported task ${index} out of order`);
    this.#isTaskRunning = false;
    this.#finishedCount++;
    this.#resultBytes += resultBytes;
    return task;
  }
}
