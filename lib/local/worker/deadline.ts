import type { WorkerProcess } from '../../process/process.js';
import type { Clock } from '../../support/clock.js';
import type { KillReason } from './worker-state.js';

/** When a worker is to be killed for taking too long over anything but a task. A new time replaces the one before. */
export class Deadline {
  #pending: { reason: KillReason; cancel: () => void } | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly process: WorkerProcess,
    private readonly onPassed: (reason: KillReason) => void,
  ) {}

  get reason(): KillReason | undefined {
    return this.#pending?.reason;
  }

  set(ms: number, reason: KillReason): void {
    this.clear();
    const cancel = this.clock.after(ms, () => {
      // If it was the parent that was blocked, the worker may have answered in time, so its reports are read first.
      this.process.catchUp(() => {
        if (this.#pending?.cancel !== cancel) return;
        // A worker that a debugger may have stopped is not late.
        if (reason === 'overdue' && this.process.hasDebugger) this.set(ms, reason);
        else this.onPassed(reason);
      });
    });
    this.#pending = { reason, cancel };
  }

  clear(): void {
    this.#pending?.cancel();
    this.#pending = undefined;
  }
}
