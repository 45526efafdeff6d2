import type { ByteWriter } from '../codec/byte-writer.js';
import { type CloneLoss, lossWarning } from '../codec/loss.js';
import { summarize } from '../codec/summary.js';
import { encodeValue } from '../codec/write-value.js';
import type { Batch } from './batch.js';
import {
  type Callable,
  type Decoder,
  type Encoder,
  isThenable,
  VALUE_DECODER,
  VALUE_ENCODER,
} from './callable.js';
import { Fold, isGenerator } from './fold.js';
import type { Layout } from './formats.js';
import type { Unclonable, Warning } from './messages.js';
import type { ResultEncoder } from './report-writer.js';
import type { Results, Sums } from './results.js';
import { type ContextOwner, controllerOf, forAction, TaskContext } from './task-context.js';
import { type EncodedTask, lineOf } from './tasks.js';

/** Hears what comes of a task. Each task ends in one of the first five. */
export interface CallListener {
  /** It must have the result encoded at once. If that throws, `unclonable` follows. */
  returned(result: ResultEncoder): void;
  /** Under `reduce`, its result is in the caller's total, or `add` has thrown. */
  folded(): void;
  foldFailed(task: EncodedTask, error: unknown): void;
  threw(task: EncodedTask, error: unknown): void;
  unclonable(task: EncodedTask, what: Unclonable, error: unknown): void;
  notified(index: number, message: Buffer): void;
  warn(warning: Warning): void;
  /** The task asks whether it is aborted, perhaps from a loop that never lets the event loop turn. */
  poll(): void;
}

/** Decodes the tasks of a batch and calls an action with them, one at a time. Workers and `InProcessPool` both use it. */
export class TaskCaller implements ContextOwner, ResultEncoder {
  readonly shared: unknown;
  readonly state: unknown;
  readonly fold: Fold | undefined;
  #layout: Layout | undefined;
  #decoder: Decoder = VALUE_DECODER;
  readonly #encoder: Encoder;
  /** Of the latest task. */
  #context: TaskContext | undefined;
  #task: EncodedTask | undefined;
  #result: unknown;
  #isInAction = false;

  constructor(
    private readonly action: Callable,
    { columns }: Batch,
    readonly workerId: number,
    private readonly listener: CallListener,
  ) {
    this.shared = action.shared;
    this.state = action.state;
    this.fold = action.fold && new Fold(action.fold, action.hashTask);
    this.#encoder = action.encoderFor?.(columns) ?? VALUE_ENCODER;
  }

  get isInAction(): boolean {
    return this.#isInAction;
  }

  /** Gives a promise only if the action does. Otherwise the listener has heard the task's end by now. */
  call(task: EncodedTask, range = task): Promise<void> | undefined {
    const { file, layout } = task.block;
    let value: unknown;
    try {
      if (layout && layout !== this.#layout) this.#decoder = this.action.decoderFor!((this.#layout = layout));
      value = this.#decoder.decode(task, range);
    } catch (error) {
      return void this.listener.unclonable(task, this.#decoder.subject, error);
    }
    this.#context = new TaskContext(
      this,
      task.index,
      task.attempt,
      layout && file,
      layout ? lineOf(task) : 0,
    );
    if (this.action.outputPathOf) this.#context.outputPath = this.action.outputPathOf(value as string, task);
    this.#isInAction = true;
    try {
      value = this.action.call(value, forAction(this.#context));
      if (this.fold && isGenerator(value)) value = this.fold.addEach(value);
      if (isThenable(value)) return this.#await(task, value);
    } catch (error) {
      return void this.#threw(task, error);
    }
    return void this.#returned(task, value);
  }

  encode(out: ByteWriter): Sums | undefined {
    return this.#encoder.encode(out, this.#result, this.#task!, this.#onResultLoss);
  }

  /** Gives the results that have been folded since the last call. Throws if their total cannot be cloned. */
  takeTotal(): Results {
    return this.fold!.take((loss) => this.warn(lossWarning('The total', loss)));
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
      const result = await promise;
      this.#returned(task, this.fold && isGenerator(result) ? await this.fold.addEach(result) : result);
    } catch (error) {
      this.#threw(task, error);
    }
  }

  #returned(task: EncodedTask, result: unknown): void {
    this.#isInAction = false;
    if (this.fold) this.#addUp(this.fold, task, result);
    else this.#encode(task, result);
    for (let warning; (warning = this.action.takeWarning?.());) this.warn(warning);
  }

  #addUp(fold: Fold, task: EncodedTask, result: unknown): void {
    try {
      fold.add(result, task);
    } catch (error) {
      return this.listener.foldFailed(task, error);
    }
    this.listener.folded();
  }

  #encode(task: EncodedTask, result: unknown): void {
    this.#task = task;
    this.#result = result;
    try {
      this.listener.returned(this);
    } catch (error) {
      this.listener.unclonable(task, this.#encoder.subject, error);
    }
    this.#result = undefined;
  }

  readonly #onResultLoss = (loss: CloneLoss): void =>
    this.warn(lossWarning(`The result of task ${this.#context?.index}`, loss));

  #threw(task: EncodedTask, error: unknown): void {
    this.#isInAction = false;
    if (this.fold?.takeAddFailure()) this.listener.foldFailed(task, error);
    else this.listener.threw(task, error);
  }
}
