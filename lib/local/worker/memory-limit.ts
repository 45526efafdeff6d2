import type { WorkerProcess } from '../../process/process.js';
import type { Warn } from '../../protocol/messages.js';
import type { Clock } from '../../support/clock.js';

const POLL_MS = 20;
/**
 * A quick reading counts memory that a worker's programs share once for each of them. An exact one does not, but is slow.
 * So the difference between the two is taken to hold for this long.
 */
const EXACT_MS = 1000;

export interface MemoryLimitListener {
  /** What the worker is occupied with, as an object that stays the same meanwhile. Nothing if it is idle. */
  occupation(): object | undefined;
  overWhileIdle(): void;
  overWhileBusy(): void;
}

/**
 * Applies `maxMemoryMb` from outside, so that it holds in a loop that never yields. A worker ends its batch by itself
 * when it is over the limit between tasks, so only one that is over it twice in the same batch is inside a task.
 */
export class MemoryLimit {
  readonly stop: () => void;
  #wasOverIn: object | undefined;
  #countedTwice = { mb: 0, at: -Infinity };
  #excess: string | undefined;
  /** Set if the worker was over the limit before it had done anything. */
  #tooLow: string | undefined;

  constructor(
    private readonly process: WorkerProcess,
    private readonly limitMb: number,
    private readonly clock: Clock,
    private readonly listener: MemoryLimitListener,
  ) {
    this.stop = limitMb === Infinity ? () => undefined : clock.every(POLL_MS, () => this.#check());
  }

  /** Describes the size at which the worker was first found over the limit while busy. */
  get excess(): string | undefined {
    return this.#excess;
  }

  /** Warns if a bare worker is over the limit. That is no error, since a task that ends within two polls still succeeds. */
  workerStarted(warn: Warn): void {
    const bareMb = this.limitMb === Infinity ? undefined : this.#sizeIfOver();
    if (bareMb === undefined) return;
    this.#tooLow = `No worker can start under "maxMemoryMb" (${this.limitMb}): one takes ${bareMb} MB before it has loaded anything. Raise it.`;
    warn({ cause: 'maxMemoryMb too low', message: this.#tooLow });
  }

  #check(): void {
    const sizeMb = this.#sizeIfOver();
    const [before, occupation] = [this.#wasOverIn, this.listener.occupation()];
    this.#wasOverIn = sizeMb === undefined ? undefined : occupation;
    if (sizeMb === undefined) return;
    if (!occupation) return this.listener.overWhileIdle();
    if (occupation !== before) return;
    this.#excess ??= `${sizeMb} MB of memory, which is over "maxMemoryMb" (${this.limitMb})${this.#tooLow ? `.\n${this.#tooLow}` : ''}`;
    this.listener.overWhileBusy();
  }

  #sizeIfOver(): number | undefined {
    const now = this.clock.now();
    const roughMb = this.process.memoryUse(true)?.residentMb ?? 0;
    const { mb, at } = this.#countedTwice;
    if (roughMb - (now - at < EXACT_MS ? mb : 0) <= this.limitMb) return undefined;
    const exactMb = this.process.exactResidentMb();
    this.#countedTwice = { mb: Math.max(0, roughMb - exactMb), at: now };
    return exactMb > this.limitMb ? Math.ceil(exactMb) : undefined;
  }
}
