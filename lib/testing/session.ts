import { ByteWriter } from '../codec/byte-writer.js';
import { lossWarning, type OnLoss } from '../codec/loss.js';
import { encodeThrown, summarize } from '../codec/thrown.js';
import { encodeValue, writeValue } from '../codec/write-value.js';
import type { ReactorError } from '../errors.js';
import {
  type Activity,
  type Failure,
  type OutcomeListener,
  quitWhilePaused,
  type RunSpec,
  type Session,
} from '../executor/executor.js';
import { DEFAULT_GRACE_PERIOD_MS } from '../executor/options.js';
import { unclonable } from '../executor/task-error.js';
import { TaskQueue } from '../executor/task-queue.js';
import type { Callable } from '../protocol/callable.js';
import { MIN_TIMED_MS } from '../protocol/slowest.js';
import { type ContextOwner, controllerOf, forAction, TaskContext } from '../protocol/task-context.js';
import { attemptOf, type EncodedTask, type EncodedTasks, valueOf } from '../protocol/tasks.js';
import { systemClock as clock } from '../support/clock.js';
import { captureOutput } from './capture.js';
import { exportNameOf, findAction, type FoundAction, type SetUpAction } from './load.js';

/** How many tasks are pulled ahead. */
const QUEUE_LENGTH = 1000;

/** The pool, as its sessions see it. */
export interface InProcessOwner {
  isQuitting(): boolean;
  /** A session may have a task to run. */
  wake(): void;
  closed(session: InProcessSession): void;
}

/** A run sets up for itself. Single calls share what their module set up, until the pool ends. */
export interface Lifetimes {
  open(action: FoundAction): Promise<SetUpAction>;
  close(lifetime: SetUpAction): Promise<void>;
}

type Ending = { value: Buffer } | { failure: Failure } | undefined;

/** One run or call on an `InProcessPool`. */
export class InProcessSession implements Session {
  readonly parallelism = 1;
  readonly queue = new TaskQueue();
  #loaded: { action: Callable; lifetime: SetUpAction } | undefined;
  #running: { task: EncodedTask; startedAt: number; stop(): void } | undefined;
  #step: Promise<void> = Promise.resolve();
  #closing: Promise<void> | undefined;

  constructor(
    private readonly spec: RunSpec,
    private readonly listener: OutcomeListener,
    private readonly lifetimes: Lifetimes,
    private readonly owner: InProcessOwner,
    readonly priority = 0,
  ) {}

  get demand(): number {
    return QUEUE_LENGTH - this.queue.length;
  }

  get isReady(): boolean {
    return this.queue.available > 0 && !this.spec.quota.isPaused;
  }

  submit(tasks: readonly EncodedTasks[]): void {
    if (!this.#closing) this.queue.add(tasks);
    this.owner.wake();
  }

  holdAfter(position: number): void {
    if (this.queue.holdAfter(position)) this.owner.wake();
  }

  actionName(): Promise<string> {
    return exportNameOf(this.spec);
  }

  activity(): Activity[] {
    if (!this.#running) return [];
    const { task, startedAt } = this.#running;
    return [{ workerId: 1, pid: process.pid, task, runningMs: clock.now() - startedAt, memoryMb: undefined }];
  }

  async pause(): Promise<void> {
    await this.#step;
    if (this.owner.isQuitting()) this.endIfPaused();
  }

  resume(): void {
    this.owner.wake();
  }

  endIfPaused(): void {
    void this.#step.then(() => this.spec.quota.isPaused && this.fail(quitWhilePaused()));
  }

  fail(error: ReactorError): void {
    if (!this.#closing) this.listener.cannotContinue(error);
  }

  close(): Promise<void> {
    this.queue.clear();
    return (this.#closing ??= Promise.resolve().then(async () => {
      this.#running?.stop();
      await this.#step;
      const lifetime = this.#loaded?.lifetime;
      if (lifetime) await captureOutput(this.spec.onOutput, undefined, () => this.lifetimes.close(lifetime));
      this.owner.closed(this);
    }));
  }

  /** Loads the action, or else runs one task. It never rejects. */
  step(): Promise<void> {
    return (this.#step = this.#loaded
      ? this.#runNext(this.#loaded.action, this.#loaded.lifetime)
      : this.#load());
  }

  async #load(): Promise<void> {
    try {
      this.#loaded = await captureOutput(this.spec.onOutput, undefined, async () => {
        const { formats } = this.spec;
        const found = await findAction(this.spec);
        const plain: Callable = { call: found.run };
        const action = formats
          ? (await import('../formats/formatted-action.js')).withFormats(plain, formats)
          : plain;
        return { action, lifetime: await this.lifetimes.open(found) };
      });
    } catch (error) {
      this.queue.clear();
      this.fail(error as ReactorError);
    }
  }

  async #runNext(action: Callable, lifetime: SetUpAction): Promise<void> {
    const task = this.queue.shift(this.queue.first!.index)!;
    const { listener, spec } = this;
    const context = new TaskContext(this.#ownerOf(task, lifetime), task.index, attemptOf(task));
    const controller = controllerOf(context);
    const startedAt = clock.now();
    const timeout: Ending = { failure: { kind: 'timeout', timeoutMs: spec.timeoutMs, pid: process.pid } };
    const cancels: (() => void)[] = [];
    let ending = await captureOutput(
      spec.onOutput,
      task.index,
      () =>
        new Promise<Ending>((resolve) => {
          const stop = (): void => {
            controller.abort();
            // It cannot be killed, so it is left behind.
            cancels.push(clock.after(DEFAULT_GRACE_PERIOD_MS, () => resolve(undefined)));
          };
          this.#running = { task, startedAt, stop };
          cancels.push(clock.after(spec.timeoutMs, () => resolve(timeout)));
          void this.#call(task, action, context).then(resolve);
        }),
    );
    this.#running = undefined;
    for (const cancel of cancels) cancel();
    const durationMs = clock.now() - startedAt;
    // A task that never yields keeps the timer from firing.
    if (durationMs > spec.timeoutMs) ending = timeout;
    if (ending === timeout) controller.abort();
    if (durationMs >= MIN_TIMED_MS) listener.timed?.(task.index, durationMs);
    if (ending && 'value' in ending)
      listener.succeeded(task, ending.value, 0, ending.value.length, process.pid);
    else if (ending) listener.failed(task, ending.failure);
    listener.progressed();
  }

  #ownerOf(task: EncodedTask, { shared, state }: SetUpAction): ContextOwner {
    const notify = (_context: TaskContext, message: unknown): void => {
      if (this.#running?.task !== task) return;
      let bytes: Buffer;
      try {
        bytes = encodeValue(message, this.#onLoss(`A message of task ${task.index}`));
      } catch (cause) {
        throw new TypeError(`The message for notify() cannot be cloned: ${summarize(cause)}`, { cause });
      }
      this.listener.notified(task, bytes);
    };
    return { workerId: 1, shared, state, notify, poll: () => undefined, warn: this.spec.warn };
  }

  #onLoss(subject: string): OnLoss {
    return (loss) => this.spec.warn(lossWarning(subject, loss));
  }

  async #call(task: EncodedTask, action: Callable, context: TaskContext): Promise<Ending> {
    const { call, readRecord, writeOutput, takeDoubt } = action;
    let phase: Parameters<typeof unclonable>[0] | 'action' = task.layout ? 'record' : 'task';
    try {
      const value = task.layout ? readRecord!(task) : valueOf(task);
      phase = 'action';
      const result = await call(value, forAction(context));
      phase = writeOutput ? 'output' : 'result';
      for (let doubt; (doubt = takeDoubt?.());) this.spec.warn(doubt);
      const out = new ByteWriter(128);
      (writeOutput ?? writeValue)(out, result, this.#onLoss(`The result of task ${task.index}`));
      return { value: out.written() };
    } catch (error) {
      if (phase !== 'action') return { failure: unclonable(phase, error, process.pid) };
      // Giving up when asked to is no failure of the task.
      return context.signal.aborted
        ? undefined
        : { failure: { kind: 'threw', thrown: encodeThrown(error), hint: undefined, pid: process.pid } };
    }
  }
}
