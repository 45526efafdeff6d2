import type { WorkerProcess } from '../process/process.js';
import type { Clock } from '../support/clock.js';

/** How long a worker may take over a step other than a task. A new time replaces the one before. */
export class Deadline {
  #cancel: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly process: WorkerProcess,
  ) {}

  /** With `yieldsToDebugger`, it does not pass while one is attached, which may have stopped the worker. */
  set(ms: number, yieldsToDebugger: boolean, onPassed: () => void): void {
    this.clear();
    const cancel = this.clock.after(ms, () => {
      // If it was the parent that was blocked, the answer is waiting to be read.
      this.process.catchUp(() => {
        if (this.#cancel !== cancel) return;
        if (yieldsToDebugger && this.process.hasDebugger) this.set(ms, true, onPassed);
        else onPassed();
      });
    });
    this.#cancel = cancel;
  }

  clear(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }
}
