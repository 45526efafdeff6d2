import type { Results } from '../protocol/results.js';
import type { EncodedTask, TaskRange } from '../protocol/tasks.js';
import type { Failure } from './executor.js';
import { TaskQueue } from './task-queue.js';

/**
 * Which tasks of a batch have finished, and which are handed back. They finish in order, so each outcome belongs to the
 * first task without one. The parent of a worker, the client of a host and the host itself each keep one.
 */
export class BatchAccount {
  readonly #unfinished: TaskQueue;
  #finishedCount = 0;
  #resultBytes = 0;

  constructor(ranges: readonly TaskRange[]) {
    this.#unfinished = new TaskQueue().add(ranges);
  }

  /** The first task without an outcome. */
  get next(): EncodedTask | undefined {
    return this.#unfinished.first;
  }

  /** The task behind the next `count`. */
  after(count: number): EncodedTask | undefined {
    return this.#unfinished.at(count);
  }

  withIndex(index: number): EncodedTask | undefined {
    const place = this.#unfinished.placeOf(index);
    return place < 0 ? undefined : this.after(place);
  }

  get finishedCount(): number {
    return this.#finishedCount;
  }

  /** Without those that were handed back. */
  get unfinishedCount(): number {
    return this.#unfinished.length;
  }

  get resultBytes(): number {
    return this.#resultBytes;
  }

  /** Pairs results with the next tasks, range by range. Throws if there are not that many. */
  complete(results: Results, onRange: (tasks: TaskRange, results: Results) => void): void {
    if (results.count > this.unfinishedCount) throw new Error('it reported more results than it had tasks');
    // A total can be large however few tasks it covers, so smaller batches would only make more of them.
    if (!results.isTotal) this.#resultBytes += results.size;
    for (let done = 0; done < results.count;) {
      const tasks = this.#unfinished.shift(results.count - done)!;
      this.#finishedCount += tasks.count;
      onRange(
        tasks,
        results.isTotal ? results.shareOf(done, tasks.count) : results.slice(done, done + tasks.count),
      );
      done += tasks.count;
    }
  }

  /** Gives the next task, which has failed. Throws if that has another index. */
  fail(index: number, failure: Failure): EncodedTask {
    if (this.next?.index !== index) throw new Error(`it reported task ${index} out of order`);
    this.#finishedCount++;
    this.#resultBytes += ('thrown' in failure && failure.thrown?.length) || 0;
    return this.#unfinished.shift(1)!;
  }

  /** Takes out the unfinished tasks before this one. Under `reduce`, those are the tasks whose total is lost with it. */
  handBackBefore(index: number): TaskRange[] {
    return this.#unfinished.takeFirst(this.#unfinished.placeOf(index));
  }

  /** Takes out the unfinished tasks, but for the next `keptCount`. */
  handBack(keptCount = 0): TaskRange[] {
    return this.#unfinished.takeAfter(keptCount);
  }
}
