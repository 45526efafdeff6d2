import { WorkerStartError } from '../../errors.js';
import type { Activity } from '../../executor/executor.js';
import { TaskQueue } from '../../executor/task-queue.js';
import type { EncodedTask, EncodedTasks } from '../../protocol/tasks.js';
import { systemClock } from '../../support/clock.js';
import type { HostActivity } from '../wire.js';

/** A batch that has been sent, and how far its host has reported it. */
export class RemoteBatch {
  readonly #unfinished: TaskQueue;
  #finishedCount = 0;
  #resultBytes = 0;
  #reportCount = 0;
  #active: (HostActivity & { at: number }) | undefined;

  constructor(
    groups: readonly EncodedTasks[],
    /** It holds one task that was lost before, and so says nothing about how large batches should be. */
    readonly isSingle: boolean,
    readonly isSuspect: boolean,
  ) {
    this.#unfinished = new TaskQueue().add(groups);
  }

  get next(): EncodedTask | undefined {
    return this.#unfinished.first;
  }

  get unfinishedCount(): number {
    return this.#unfinished.length;
  }

  get finishedCount(): number {
    return this.#finishedCount;
  }

  get resultBytes(): number {
    return this.#resultBytes;
  }

  get activity(): Activity | undefined {
    const task = this.next;
    if (!this.#active || !task) return undefined;
    const { at, runningMs, ...worker } = this.#active;
    return { ...worker, task, runningMs: runningMs + systemClock.now() - at };
  }

  /** Gives false for a report that has come before, as one can after a reconnection. */
  takesReport(number: number): boolean {
    if (number !== this.#reportCount) return false;
    this.#reportCount++;
    return true;
  }

  started(activity: HostActivity): void {
    this.#active = { ...activity, at: systemClock.now() };
  }

  finish(index: number, resultBytes: number): EncodedTask {
    const task = this.#unfinished.shift(index);
    if (!task) throw new WorkerStartError(`A host reported task ${index} out of order.`);
    this.#finishedCount++;
    this.#resultBytes += resultBytes;
    return task;
  }

  /** Takes out and gives the unfinished tasks that come after the first `count` of the batch. */
  keep(count: number): EncodedTasks[] {
    return this.#unfinished.takeAfter(Math.max(0, count - this.#finishedCount));
  }
}
