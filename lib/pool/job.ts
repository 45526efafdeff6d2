import type { ReactorError } from '../errors.js';
import type { OutcomeListener, Terms } from './executor.js';
import type { Scope } from './scope.js';
import { TaskQueue } from './task-queue.js';

/** Tasks that wait for workers together: those of one run, or a single call. */
export class Job {
  readonly queue = new TaskQueue();
  /** Once set, none of its tasks will start. */
  isStopped = false;
  /** Whether it is waiting for a turn, at its quota or in the backlog. */
  isInLine = false;
  /** Workers that are starting or loading for it. They take tasks only when they are ready. */
  preparing = 0;
  /** Workers that are preparing or running a batch for it. */
  turns = 0;
  /** New workers that were lost before any of its tasks ran, since one last did. */
  strikes = 0;

  constructor(
    readonly scope: Scope,
    readonly terms: Terms,
    readonly listener: OutcomeListener,
    readonly priority = 0,
  ) {}

  /** Never more workers than tasks. */
  get wantsTurn(): boolean {
    return !this.isStopped && this.queue.available > this.preparing;
  }

  stop(): void {
    this.isStopped = true;
    this.queue.clear();
  }

  break(error: ReactorError): void {
    this.stop();
    this.listener.broke(error);
  }
}
