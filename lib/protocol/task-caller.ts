import { type Loss, lossWarning, type OnLoss } from '../codec/loss.js';
import { summarize } from '../codec/thrown.js';
import { encodeValue, writeValue } from '../codec/write-value.js';
import { type Callable, isThenable } from './callable.js';
import type { Unclonable, Warning } from './messages.js';
import { type ContextOwner, controllerOf, forAction, TaskContext } from './task-context.js';
import { attemptOf, type EncodedTask, valueOf } from './tasks.js';

/** Hears what comes of a task. Each task ends in one of the first three. */
export interface CallListener {
  /** It must encode `result` with `write` at once. If that throws, `unclonable` follows. */
  returned(task: EncodedTask, result: unknown, onLoss: OnLoss, write: typeof writeValue): void;
  threw(task: EncodedTask, error: unknown): void;
  unclonable(task: EncodedTask, what: Unclonable, error: unknown): void;
  notified(index: number, message: Buffer): void;
  warn(warning: Warning): void;
  /** The task asks whether it is aborted, perhaps from a loop that never lets the event loop turn. */
  poll(): void;
}

/** Decodes tasks and calls an action with them, one at a time. Workers and `InProcessPool` both use it. */
export class TaskCaller implements ContextOwner {
  readonly shared: unknown;
  readonly state: unknown;
  /** Of the latest task. */
  #context: TaskContext | undefined;
  #isInAction = false;

  constructor(
    private readonly action: Callable,
    readonly workerId: number,
    private readonly listener: CallListener,
  ) {
    this.shared = action.shared;
    this.state = action.state;
  }

  get isInAction(): boolean {
    return this.#isInAction;
  }

  /** Gives a promise only if the action does. Otherwise the listener has heard the task's end by now. */
  call(task: EncodedTask): Promise<void> | undefined {
    let value: unknown;
    try {
      value = task.layout ? this.action.readRecord!(task) : valueOf(task);
    } catch (error) {
      return void this.listener.unclonable(task, task.layout ? 'record' : 'task', error);
    }
    this.#context = new TaskContext(this, task.index, attemptOf(task));
    this.#isInAction = true;
    try {
      value = this.action.call(value, forAction(this.#context));
      if (isThenable(value)) return this.#await(task, value);
    } catch (error) {
      return void this.#threw(task, error);
    }
    return void this.#returned(task, value);
  }

  /** Aborts the signal of the latest task. */
  abort(): void {
    if (this.#context) controllerOf(this.#context).abort();
  }

  notify(context: TaskContext, message: unknown): void {
    if (!this.#isRunning(context)) return;
    let bytes: Buffer;
    try {
      bytes = encodeValue(message, (loss) =>
        this.warn(lossWarning(`A message of task ${context.index}`, loss)),
      );
    } catch (cause) {
      throw new TypeError(`The message for notify() cannot be cloned: ${summarize(cause)}`, { cause });
    }
    this.listener.notified(context.index, bytes);
  }

  poll(context: TaskContext): void {
    if (this.#isRunning(context)) this.listener.poll();
  }

  warn(warning: Warning): void {
    this.listener.warn(warning);
  }

  /** An action may keep a context after its task has ended. */
  #isRunning(context: TaskContext): boolean {
    return this.#isInAction && context === this.#context;
  }

  async #await(task: EncodedTask, promise: PromiseLike<unknown>): Promise<void> {
    try {
      this.#returned(task, await promise);
    } catch (error) {
      this.#threw(task, error);
    }
  }

  #returned(task: EncodedTask, result: unknown): void {
    const { takeDoubt, writeOutput } = this.action;
    for (let doubt; (doubt = takeDoubt?.());) this.warn(doubt);
    this.#isInAction = false;
    try {
      this.listener.returned(task, result, this.#onResultLoss, writeOutput ?? writeValue);
    } catch (error) {
      this.listener.unclonable(task, writeOutput ? 'output' : 'result', error);
    }
  }

  readonly #onResultLoss = (loss: Loss): void =>
    this.warn(lossWarning(`The result of task ${this.#context?.index}`, loss));

  #threw(task: EncodedTask, error: unknown): void {
    this.#isInAction = false;
    this.listener.threw(task, error);
  }
}
