import { TaskQueue } from '../../executor/task-queue.js';
import type { EncodedTask, EncodedTasks } from '../../protocol/tasks.js';

/**
 * The tasks of a run that are in no batch, and how often each has been lost with a host. Any such task may be what
 * killed its host, so it gets a batch to itself from then on.
 */
export class WaitingTasks {
  /** Tasks that were never lost. */
  readonly ordinary = new TaskQueue();
  /** Lost tasks for which another loss would be free. */
  readonly singles = new TaskQueue();
  /** Lost tasks that another loss would cost a retry, or fail. They must not share a host with the culprit. */
  readonly suspects = new TaskQueue();
  /** By position. */
  readonly #lossCounts = new Map<number, number>();

  constructor(private readonly lostHostRetries: number) {}

  get length(): number {
    return this.ordinary.length + this.singles.length + this.suspects.length;
  }

  add(groups: readonly EncodedTasks[]): void {
    if (this.#lossCounts.size === 0) return void this.ordinary.add(groups);
    // A task that is tried again is a group of its own.
    for (const queue of [this.ordinary, this.singles, this.suspects])
      queue.add(groups.filter(({ position }) => this.#queueFor(position) === queue));
  }

  lost({ position }: EncodedTask): void {
    this.#lossCounts.set(position, (this.#lossCounts.get(position) ?? 0) + 1);
  }

  succeeded({ position }: EncodedTask): void {
    if (this.#lossCounts.size > 0) this.#lossCounts.delete(position);
  }

  freeAttemptsOf({ position }: EncodedTask): number {
    return Math.min(this.#lossCounts.get(position) ?? 0, this.lostHostRetries);
  }

  clear(): void {
    for (const queue of [this.ordinary, this.singles, this.suspects]) queue.clear();
  }

  #queueFor(position: number): TaskQueue {
    const lossCount = this.#lossCounts.get(position);
    if (lossCount === undefined) return this.ordinary;
    return lossCount < this.lostHostRetries ? this.singles : this.suspects;
  }
}
