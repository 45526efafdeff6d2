import type { ReactorError } from '../errors.js';
import type { OutcomeListener, TaskLimits } from '../executor/executor.js';
import { TaskQueue } from '../executor/task-queue.js';
import type { Environment } from '../protocol/messages.js';
import type { EncodedTasks } from '../protocol/tasks.js';
import type { ActionSpec } from './action-spec.js';

/** Tasks that wait for workers together: those of one run, or a single call. */
export class Lane {
  readonly queue = new TaskQueue();
  #isStopped = false;
  #lostWorkerCount = 0;

  constructor(
    readonly action: ActionSpec,
    readonly limits: TaskLimits,
    readonly listener: OutcomeListener,
    /** Gives the same each time. */
    readonly environment: () => Environment,
    readonly priority = 0,
  ) {}

  /** Once it is, none of its tasks will start. */
  get isStopped(): boolean {
    return this.#isStopped;
  }

  /** How many new workers in a row have died before their first task. A task that finishes ends the row. */
  get lostWorkerCount(): number {
    return this.#lostWorkerCount;
  }

  add(tasks: readonly EncodedTasks[]): void {
    if (!this.#isStopped) this.queue.add(tasks);
  }

  workerLost(): void {
    this.#lostWorkerCount++;
  }

  taskFinished(): void {
    this.#lostWorkerCount = 0;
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
