import {
  attemptOf,
  copyOf,
  firstOf,
  type EncodedTasks,
  splitOff,
  type EncodedTask,
} from '../protocol/tasks.js';

/** A batch has one layout. It holds a retry only if it begins with one, since its first task decides which workers may take it. */
function mayFollow(first: EncodedTasks, group: EncodedTasks): boolean {
  return group.layout === first.layout && (attemptOf(firstOf(group)) === 1 || attemptOf(firstOf(first)) > 1);
}

/** Tasks of one run, the lowest position first: those that wait for a batch, or those of a batch. */
export class TaskQueue {
  #length = 0;
  #lastStart = Infinity;
  /** None is empty. */
  #groups: EncodedTasks[] = [];

  get length(): number {
    return this.#length;
  }

  get first(): EncodedTask | undefined {
    const group = this.#groups[0];
    return group && firstOf(group);
  }

  /** How many tasks could be handed out now. */
  get available(): number {
    return this.#length > 0 && this.#groups[0]!.position <= this.#lastStart ? this.#length : 0;
  }

  /** No batch may begin past this position. Gives whether that is a change. */
  holdAfter(position: number): boolean {
    const isChange = position !== this.#lastStart;
    this.#lastStart = position;
    return isChange;
  }

  add(groups: readonly EncodedTasks[]): this {
    let isSorted = true;
    for (const group of groups) {
      if (group.count === 0) continue;
      isSorted &&= group.position > (this.#groups.at(-1)?.position ?? -1);
      this.#groups.push(copyOf(group));
      this.#length += group.count;
    }
    // Retried and handed-back tasks go before the later ones, whose outcomes may be waiting for them.
    if (!isSorted) this.#groups.sort((a, b) => a.position - b.position);
    return this;
  }

  /** Takes the first task, provided that it has this index. */
  shift(index: number): EncodedTask | undefined {
    const group = this.#groups[0];
    if (!group) return undefined;
    const task = firstOf(group);
    if (task.index !== index) return undefined;
    group.start = task.end;
    group.position++;
    if (--group.count === 0) this.#groups.shift();
    this.#length--;
    return task;
  }

  /** Takes tasks while both limits allow and they can share a batch. The first one is taken however large it is. */
  take(maxCount: number, maxBytes = Infinity): EncodedTasks[] {
    const taken: EncodedTasks[] = [];
    let emptied = 0;
    for (const group of this.#groups) {
      if (taken.length > 0 && !mayFollow(taken[0]!, group)) break;
      let front = splitOff(group, maxCount, maxBytes);
      if (front.count + taken.length === 0) front = splitOff(group, Math.min(1, maxCount), Infinity);
      if (front.count > 0) taken.push(front);
      maxCount -= front.count;
      maxBytes -= front.end - front.start;
      this.#length -= front.count;
      if (group.count > 0) break;
      emptied++;
    }
    this.#groups.splice(0, emptied);
    return taken;
  }

  /** Takes all but the first `count`. */
  takeAfter(count: number): EncodedTasks[] {
    const kept = this.take(count);
    const rest = this.#groups;
    this.clear();
    this.add(kept);
    return rest;
  }

  clear(): void {
    this.#groups = [];
    this.#length = 0;
  }
}
