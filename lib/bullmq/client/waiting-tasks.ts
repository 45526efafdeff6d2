import { TaskQueue } from '../../executor/task-queue.js';
import type { EncodedTask, EncodedTasks } from '../../protocol/tasks.js';

/** What became of a task's host. */
export type Loss = 'died' | 'closed';

/**
 * The tasks of a run that are in no batch, and how often each has been lost with a host. A task whose host has died
 * without warning may be what killed it, and gets a batch to itself from then on.
 */
export class WaitingTasks {
  /** Tasks that no host has died with. */
  readonly ordinary = new TaskQueue();
  /** Those of the others for which another loss would be free. */
  readonly singles = new TaskQueue();
  /** Those that another loss would cost a retry, or fail. They must not share a host with the culprit. */
  readonly suspects = new TaskQueue();
  /** By position. */
  readonly #losses = new Map<number, { count: number; hasSeenDeath: boolean }>();

  constructor(private readonly lostHostRetries: number) {}

  get length(): number {
    return this.ordinary.length + this.singles.length + this.suspects.length;
  }

  add(groups: readonly EncodedTasks[]): void {
    if (this.#losses.size === 0) return void this.ordinary.add(groups);
    // A task that is tried again is a group of its own.
    for (const queue of [this.ordinary, this.singles, this.suspects])
      queue.add(groups.filter(({ position }) => this.#queueFor(position) === queue));
  }

  lost({ position }: EncodedTask, loss: Loss): void {
    const { count = 0, hasSeenDeath = false } = this.#losses.get(position) ?? {};
    this.#losses.set(position, { count: count + 1, hasSeenDeath: hasSeenDeath || loss === 'died' });
  }

  succeeded({ position }: EncodedTask): void {
    if (this.#losses.size > 0) this.#losses.delete(position);
  }

  freeAttemptsOf({ position }: EncodedTask): number {
    return Math.min(this.#losses.get(position)?.count ?? 0, this.lostHostRetries);
  }

  clear(): void {
    for (const queue of [this.ordinary, this.singles, this.suspects]) queue.clear();
  }

  #queueFor(position: number): TaskQueue {
    const losses = this.#losses.get(position);
    if (!losses?.hasSeenDeath) return this.ordinary;
    return losses.count < this.lostHostRetries ? this.singles : this.suspects;
  }
}
