import { syncFile } from './disk.js';

const STEP_BYTES = 8 * 1024 * 1024;

/** Syncs a growing file while the workers are still busy, so that the sync which counts has little left to do. */
export class EarlySync {
  #unsyncedBytes = 0;
  #isRunning = false;
  #last: Promise<unknown> = Promise.resolve();

  noteWritten(fd: number, length: number): void {
    if ((this.#unsyncedBytes += length) < STEP_BYTES || this.#isRunning) return;
    [this.#unsyncedBytes, this.#isRunning] = [0, true];
    this.#last = syncFile(fd).then(() => (this.#isRunning = false));
    this.#last.catch(() => undefined);
  }

  /** It rejects if a sync has failed, since the system reports that only once. */
  async settle(): Promise<void> {
    this.#unsyncedBytes = 0;
    await this.#last;
  }
}
