import { readValue } from '../codec/read-value.js';
import { SerializationError, type TaskError } from '../errors.js';
import type { Clock } from '../support/clock.js';
import type { Plan } from './plan.js';
import type { ProgressCounter } from './progress.js';

const PROGRESS_MS = 100;

function decodeMessage(message: Buffer, index: number): unknown {
  try {
    return readValue(message);
  } catch (cause) {
    const details = { index, task: undefined, attempts: 1, pid: undefined, cause };
    throw new SerializationError(
      `A message of task ${index} cannot be cloned: ${(cause as Error).message}.`,
      details,
    );
  }
}

/** Calls the job's callbacks. One that throws, or whose promise rejects, ends the run. */
export class Callbacks {
  #pendingCount = 0;
  #isMuted = false;
  #cancelTicks: (() => void) | undefined;
  #wake: (() => void) | undefined;

  constructor(
    private readonly plan: Plan,
    private readonly counter: ProgressCounter,
    private readonly clock: Clock,
    private readonly fail: (error: unknown) => void,
  ) {}

  taskFailed(error: TaskError): void {
    const { onTaskError } = this.plan;
    if (onTaskError && !this.#isMuted) this.#call(() => onTaskError(error));
  }

  notified(message: Buffer, index: number): void {
    const { onMessage } = this.plan;
    if (onMessage && !this.#isMuted) this.#call(() => onMessage(decodeMessage(message, index), index));
  }

  startTicking(): void {
    if (this.plan.onProgress) this.#cancelTicks = this.clock.every(PROGRESS_MS, () => this.#reportProgress());
  }

  stopTicking(): void {
    this.#cancelTicks?.();
  }

  /** The run has a reason to reject, so only its last progress is still reported, and nothing is waited for. */
  mute(): void {
    this.#isMuted = true;
    this.#wake?.();
  }

  /** Reports the last progress, and waits for the promises that callbacks have returned. */
  async finish(): Promise<void> {
    this.#reportProgress();
    while (this.#pendingCount > 0 && !this.#isMuted) await new Promise<void>((wake) => (this.#wake = wake));
  }

  #reportProgress(): void {
    const { onProgress } = this.plan;
    if (onProgress) this.#call(() => onProgress(this.counter.progress()));
  }

  #call(callback: () => unknown): void {
    try {
      const result = this.plan.inCallerContext(callback);
      if (!(result instanceof Promise)) return;
      this.#pendingCount++;
      void result.catch(this.fail).then(() => {
        this.#pendingCount--;
        this.#wake?.();
      });
    } catch (error) {
      this.fail(error);
    }
  }
}
