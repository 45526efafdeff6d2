import { type EncodedTask, sizeOf, sliceOf, taskAt, type TaskRange } from '../protocol/tasks.js';

/** A batch holds a retry only if it begins with one, since its first task decides which workers may take it. */
function mayFollow(first: TaskRange, tasks: TaskRange): boolean {
  return tasks.attempt === 1 || first.attempt > 1;
}

/** How many tasks from the front of a range fit both limits. */
function fittingCount(tasks: TaskRange, maxCount: number, maxBytes: number): number {
  let [low, high] = [0, Math.min(tasks.count, maxCount)];
  if (sizeOf(tasks, high) <= maxBytes) return high;
  while (low < high) {
    const middle = (low + high + 1) >>> 1;
    if (sizeOf(tasks, middle) <= maxBytes) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** Tasks of one run, the lowest position first: those that wait for a batch, or those of a batch. */
export class TaskQueue {
  #length = 0;
  #lastStart = Infinity;
  /** None is empty. */
  #ranges: TaskRange[] = [];

  get length(): number {
    return this.#length;
  }

  get first(): EncodedTask | undefined {
    return this.at(0);
  }

  /** The task behind the first `count`. */
  at(count: number): EncodedTask | undefined {
    for (const tasks of this.#ranges) {
      if (count < tasks.count) return taskAt(tasks, count);
      count -= tasks.count;
    }
    return undefined;
  }

  /** How many tasks come before the one with this index, or -1 if there is none. */
  placeOf(index: number): number {
    let place = 0;
    for (const tasks of this.#ranges) {
      if (index >= tasks.index && index < tasks.index + tasks.count) return place + index - tasks.index;
      place += tasks.count;
    }
    return -1;
  }

  /** How many tasks could be handed out now. */
  get available(): number {
    return this.#length > 0 && this.#ranges[0]!.position <= this.#lastStart ? this.#length : 0;
  }

  /** No batch may begin past this position. Gives whether that is a change. */
  holdAfter(position: number): boolean {
    const isChange = position !== this.#lastStart;
    this.#lastStart = position;
    return isChange;
  }

  add(ranges: readonly TaskRange[]): this {
    let isSorted = true;
    for (const tasks of ranges) {
      if (tasks.count === 0) continue;
      isSorted &&= tasks.position > (this.#ranges.at(-1)?.position ?? -1);
      this.#ranges.push(tasks);
      this.#length += tasks.count;
    }
    // Retried and handed-back tasks go before the later ones, whose outcomes may be waiting for them.
    if (!isSorted) this.#ranges.sort((a, b) => a.position - b.position);
    return this;
  }

  /** Takes the first range, or as much of it as `maxCount` allows. */
  shift(maxCount: number): TaskRange | undefined {
    const tasks = this.#ranges[0];
    if (!tasks) return undefined;
    this.#length -= Math.min(tasks.count, maxCount);
    if (tasks.count <= maxCount) return this.#ranges.shift();
    this.#ranges[0] = sliceOf(tasks, maxCount);
    return sliceOf(tasks, 0, maxCount);
  }

  /** Takes tasks while both limits allow and they can share a batch. The first one is taken however large it is. */
  take(maxCount: number, maxBytes = Infinity): TaskRange[] {
    const taken: TaskRange[] = [];
    let emptied = 0;
    for (const tasks of this.#ranges) {
      if (maxCount === 0 || (taken.length > 0 && !mayFollow(taken[0]!, tasks))) break;
      const count = Math.max(fittingCount(tasks, maxCount, maxBytes), taken.length === 0 ? 1 : 0);
      if (count > 0) taken.push(sliceOf(tasks, 0, count));
      maxCount -= count;
      maxBytes -= sizeOf(tasks, count);
      this.#length -= count;
      if (count < tasks.count) {
        this.#ranges[emptied] = sliceOf(tasks, count);
        break;
      }
      emptied++;
    }
    this.#ranges.splice(0, emptied);
    return taken;
  }

  /** Takes just the first `count`, or all if there are fewer. */
  takeFirst(count: number): TaskRange[] {
    const taken: TaskRange[] = [];
    for (let tasks; count > 0 && (tasks = this.shift(count)); count -= tasks.count) taken.push(tasks);
    return taken;
  }

  /** Takes all but the first `count`. */
  takeAfter(count: number): TaskRange[] {
    const kept = this.takeFirst(count);
    const rest = this.#ranges;
    this.clear();
    this.add(kept);
    return rest;
  }

  clear(): void {
    this.#ranges = [];
    this.#length = 0;
  }
}
