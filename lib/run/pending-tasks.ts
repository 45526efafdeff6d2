import { sizeOf, type TaskRange } from '../protocol/tasks.js';

/** Counts the tasks that a run has pulled and that have no outcome yet. */
export class PendingTasks {
  /** All tasks so far, also those that have their outcome. */
  pulledCount = 0;
  count = 0;
  bytes = 0;
  /** The position of the first task without an outcome. */
  firstPosition = 0;
  /** The ranges of settled tasks behind that one, each by its start and by its end. */
  readonly #ends = new Map<number, number>();
  readonly #starts = new Map<number, number>();

  add(tasks: TaskRange): void {
    this.pulledCount += tasks.count;
    this.count += tasks.count;
    this.bytes += sizeOf(tasks);
  }

  /** The tasks have their outcome. */
  remove(tasks: TaskRange): void {
    this.count -= tasks.count;
    this.bytes -= sizeOf(tasks);
    const [from, to] = [tasks.position, tasks.position + tasks.count];
    const start = this.#starts.get(from) ?? from;
    const end = this.#ends.get(to) ?? to;
    if (start < from) this.#starts.delete(from);
    if (end > to) this.#ends.delete(to);
    if (start > this.firstPosition) {
      this.#ends.set(start, end);
      this.#starts.set(end, start);
    } else {
      if (end > to) this.#starts.delete(end);
      this.firstPosition = end;
    }
  }
}
