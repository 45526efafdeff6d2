import { TaskQueue } from '../../executor/task-queue.js';
import type { EncodedTask, TaskRange } from '../../protocol/tasks.js';

/** What became of a task's host. */
export type HostExit = 'died' | 'closed';

/**
 * A task is `ordinary` until a host dies with it. It may be what killed that host, so from then on it gets a batch to
 * itself: as a `single` while it has `lostHostRetries` left, and as a `suspect` once another loss would count against it.
 */
export type Isolation = 'ordinary' | 'single' | 'suspect';

const ISOLATIONS: Isolation[] = ['ordinary', 'single', 'suspect'];

/** The tasks of a run that are in no batch, and how often each has been lost with a host. */
export class WaitingTasks {
  readonly ordinary = new TaskQueue();
  readonly single = new TaskQueue();
  readonly suspect = new TaskQueue();
  /** By position. */
  readonly #losses = new Map<number, { count: number; hasSeenDeath: boolean }>();
  #isClosed = false;

  constructor(private readonly lostHostRetries: number) {}

  get length(): number {
    return this.ordinary.length + this.single.length + this.suspect.length;
  }

  add(ranges: readonly TaskRange[]): void {
    if (this.#isClosed) return;
    // A task that is tried again is a range of its own, so the first task of a range stands for all of it.
    for (const isolation of ISOLATIONS)
      this[isolation].add(ranges.filter(({ position }) => this.#isolationOf(position) === isolation));
  }

  lost({ position }: EncodedTask, hostExit: HostExit): void {
    const { count = 0, hasSeenDeath = false } = this.#losses.get(position) ?? {};
    this.#losses.set(position, { count: count + 1, hasSeenDeath: hasSeenDeath || hostExit === 'died' });
  }

  /** A task that was lost is a range of its own. */
  succeeded({ position }: TaskRange): void {
    this.#losses.delete(position);
  }

  freeAttemptsOf({ position }: EncodedTask): number {
    return Math.min(this.#losses.get(position)?.count ?? 0, this.lostHostRetries);
  }

  /** Drops the tasks, and any that are handed back later. */
  close(): void {
    this.#isClosed = true;
    for (const isolation of ISOLATIONS) this[isolation].clear();
  }

  #isolationOf(position: number): Isolation {
    const losses = this.#losses.get(position);
    if (!losses?.hasSeenDeath) return 'ordinary';
    return losses.count < this.lostHostRetries ? 'single' : 'suspect';
  }
}
