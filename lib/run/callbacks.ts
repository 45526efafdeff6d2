import { types } from 'node:util';
import { readValue } from '../codec/read-value.js';
import { SerializationError, type TaskError } from '../errors.js';
import type { OnOutput } from '../executor/executor.js';
import type { Clock } from '../support/clock.js';
import type { Plan } from './job/plan.js';
import type { ProgressCounter } from './progress/counter.js';

const PROGRESS_MS = 100;
/** How much output may wait for the promises of `onOutput`. Each piece counts for a little more than its text. */
const MAX_UNREAD_OUTPUT = 16 * 1024 * 1024;
const OUTPUT_OVERHEAD = 512;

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
  #unreadOutput = 0;
  #outputWaiters: (() => void)[] = [];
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
    if (onTaskError && !this.#isMuted) void this.#call(() => onTaskError(error));
  }

  notified(message: Buffer, index: number): void {
    const { onMessage } = this.plan;
    if (onMessage && !this.#isMuted) void this.#call(() => onMessage(decodeMessage(message, index), index));
  }

  /** Output is passed on even while the run is stopping, since a task's last words may say why. */
  readonly printed: OnOutput = (text, from) => {
    const reading = this.#call(() => this.plan.onOutput?.(text, from));
    if (!reading || this.#isMuted) return undefined;
    const size = text.length + OUTPUT_OVERHEAD;
    this.#unreadOutput += size;
    void reading.then(() => {
      if ((this.#unreadOutput -= size) < MAX_UNREAD_OUTPUT / 2) this.#releaseOutput();
    });
    return this.#unreadOutput > MAX_UNREAD_OUTPUT
      ? new Promise((resolve) => this.#outputWaiters.push(resolve))
      : undefined;
  };

  /** Asks `retryIf`. If that throws, the run ends. */
  allowsRetry(error: TaskError): boolean {
    let answer: unknown;
    void this.#call(() => {
      answer = this.plan.retryIf?.(error);
      if (!(answer instanceof Promise)) return;
      answer.catch(() => undefined);
      throw new TypeError('"retryIf" must give true or false, not a promise.');
    });
    return Boolean(answer);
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
    this.#releaseOutput();
    this.#wake?.();
  }

  /** Reports the last progress, and waits for the promises that callbacks have returned. */
  async finish(): Promise<void> {
    this.#reportProgress();
    while (this.#pendingCount > 0 && !this.#isMuted) await new Promise<void>((wake) => (this.#wake = wake));
  }

  #reportProgress(): void {
    const { onProgress } = this.plan;
    if (onProgress) void this.#call(() => onProgress(this.counter.progress()));
  }

  #releaseOutput(): void {
    for (const resolve of this.#outputWaiters.splice(0)) resolve();
  }

  /** If the callback gives a promise, this gives one that resolves when that has settled. */
  #call(callback: () => unknown): Promise<void> | undefined {
    try {
      const result = this.plan.inCallerContext(callback);
      if (!types.isPromise(result)) return undefined;
      this.#pendingCount++;
      return result.catch(this.fail).then(() => {
        this.#pendingCount--;
        this.#wake?.();
      });
    } catch (error) {
      this.fail(error);
      return undefined;
    }
  }
}
