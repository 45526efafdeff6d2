import { BatchAccount } from '../../executor/batch-account.js';
import type { Failure } from '../../executor/executor.js';
import type { WorkerProcess } from '../../process/process.js';
import { encodeBatch } from '../../protocol/batch.js';
import type { Report } from '../../protocol/messages.js';
import type { Results } from '../../protocol/results.js';
import type { EncodedTask } from '../../protocol/tasks.js';
import type { WorkerHistory } from '../lane/failure-streaks.js';
import type { Lane } from '../lane/lane.js';

/** How long a batch should take: long enough that the round trip to the parent between two costs about 1%. */
const TARGET_MS = 40;
/** With many workers, batches grow, so that no more than 400 a second wait for the one parent. */
const TARGET_MS_PER_WORKER = 2.5;
const MAX_TARGET_MS = 320;
/** A worker starts no task of a batch that has taken this many times its target. */
const OVERRUN = 1.75;

/** What the parent knows of the tasks that one worker was sent. */
export class SentBatch {
  /** How long a batch should take. */
  readonly #targetMs: number;
  /**
   * How long the worker may go on starting its tasks. It is never more than the timeout: the tasks behind one that has
   * timed out go to another worker at once, and would run twice if this one could still start them before it is killed.
   */
  readonly startWithinMs: number;
  readonly account: BatchAccount;
  #isTaskRunning = false;
  /** Under `reduce`, how many tasks have finished whose results are only in the worker's total. */
  #foldedCount = 0;

  /** Takes as many tasks from `lane` as suit one of `parallelism` workers, up to `maxCount`, and sends them. */
  constructor(
    process: WorkerProcess,
    readonly lane: Lane,
    parallelism: number,
    maxCount: number,
    private readonly history: WorkerHistory,
    readonly sentAt: number,
  ) {
    const { action, queue, limits } = lane;
    const ranges = action.sizer.take(queue, parallelism, maxCount);
    this.#targetMs = Math.min(MAX_TARGET_MS, Math.max(TARGET_MS, TARGET_MS_PER_WORKER * parallelism));
    const startWithinMs = (this.startWithinMs = Math.min(OVERRUN * this.#targetMs, limits.timeoutMs));
    const { stopAtAttempt } = limits;
    const payload = encodeBatch({ ranges, columns: limits.columns?.() ?? '' });
    process.send({ type: 'batch', actionId: action.id, startWithinMs, stopAtAttempt }, payload);
    this.account = new BatchAccount(ranges);
  }

  /** The task that the worker is in, or will start next. */
  get current(): EncodedTask | undefined {
    return this.account.after(this.#foldedCount);
  }

  get running(): EncodedTask | undefined {
    return this.#isTaskRunning ? this.current : undefined;
  }

  /** How many tasks the worker has behind it. */
  get passedCount(): number {
    return this.account.finishedCount + this.#foldedCount;
  }

  /** Says whether the worker is in the next task, or has not begun it after all. */
  setRunning(isRunning: boolean, foldedCount: number): void {
    this.#isTaskRunning = isRunning;
    this.#foldedCount = foldedCount;
  }

  /** Gives the next tasks' results to the lane's listener. Their bytes are only valid during the call. */
  complete(all: Results): void {
    this.#movedOn();
    this.account.complete(all, (tasks, results) => {
      this.history.succeeded(tasks);
      this.lane.listener.completed(tasks, results, this.history.pid);
    });
  }

  /** Gives the next task's failure to the lane's listener. */
  fail(index: number, failure: Failure): void {
    if (this.lane.action.settings.fold) this.lane.add(this.account.handBackBefore(index));
    const task = this.account.fail(index, failure);
    this.#movedOn();
    // A malformed record never reaches the action, so it says nothing of the worker.
    if (failure.kind === 'threw') this.history.threw(task);
    this.lane.listener.failed(task, failure);
  }

  /** The worker has ended the batch. Sizes the next one by it, and returns the tasks that it left to the lane. */
  end({ elapsedMs, slowest }: Report & { type: 'ended' }): void {
    const { listener, action } = this.lane;
    const { finishedCount, resultBytes } = this.account;
    for (const { index, durationMs } of slowest ?? []) listener.timed?.(index, durationMs);
    action.sizer.observe(finishedCount, elapsedMs / this.#targetMs, resultBytes);
    if (finishedCount > 0) action.failureStreaks.review();
    this.setRunning(false, 0);
    this.handBack();
  }

  /**
   * Returns the tasks that have not started to their lane. Call it only once the worker can start none of them.
   * The worker may still write a start before it looks at its clock, and no task then counts as running.
   */
  handBack(): void {
    this.lane.add(this.account.handBack(this.#foldedCount + Number(this.#isTaskRunning)));
  }

  /** As `handBack`. Tasks that were only in the worker's total have to run again. */
  handBackAfterDeath(): void {
    if (this.#foldedCount > 0) this.setRunning(false, 0);
    this.handBack();
  }

  #movedOn(): void {
    this.setRunning(false, 0);
    this.lane.lostWorkerCount = 0;
  }
}
