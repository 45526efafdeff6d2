import type { ReactorError } from '../../errors.js';
import type { OutcomeListener, TaskLimits } from '../../executor/executor.js';
import { TaskQueue } from '../../executor/task-queue.js';
import type { Environment } from '../../protocol/messages.js';
import type { TaskRange } from '../../protocol/tasks.js';
import type { ActionSpec } from './action-spec.js';

/** A lane's place in the backlog. p-queue cannot take an item out, so a lane that leaves empties its entry instead. */
export interface BacklogEntry {
  lane: Lane | undefined;
}

/** Tasks that wait for workers together: those of one run, or a single call. */
export class Lane {
  readonly queue = new TaskQueue();
  /** How many new workers have died before their first task, since a task of this lane last finished. */
  lostWorkerCount = 0;
  /** Only the `Backlog` uses it. A map there, with an entry for each single call, would slow those down. */
  entry: BacklogEntry | 'awaiting quota' | undefined;
  #isStopped = false;

  constructor(
    readonly action: ActionSpec,
    readonly limits: TaskLimits,
    readonly listener: OutcomeListener,
    /** The folder and variables for its tasks. It gives the same object each time. */
    readonly environment: () => Environment,
    readonly priority = 0,
  ) {}

  /** A stopped lane sends no further task to a worker. */
  get isStopped(): boolean {
    return this.#isStopped;
  }

  add(tasks: readonly TaskRange[]): void {
    if (!this.#isStopped) this.queue.add(tasks);
  }

  stop(): void {
    this.#isStopped = true;
    this.queue.clear();
  }

  fail(error: ReactorError): void {
    this.stop();
    this.listener.cannotContinue(error);
  }
}
