import { AsyncResource } from 'node:async_hooks';
import { viewOf } from '../lib/codec/integers.js';
import { type Loss, lossWarning } from '../lib/codec/loss.js';
import { encodeThrown, summarize } from '../lib/codec/thrown.js';
import { encodeValue } from '../lib/codec/write-value.js';
import { isThenable } from '../lib/protocol/callable.js';
import type {
  BatchCommand,
  ConfigureCommand,
  Report,
  TaskFault,
  Timing,
  Warning,
} from '../lib/protocol/messages.js';
import { MIN_TIMED_MS, noteTiming } from '../lib/protocol/slowest.js';
import { type ContextOwner, controllerOf, forAction, TaskContext } from '../lib/protocol/task-context.js';
import { attemptOf, layoutIn, stopsRun, type EncodedTask, taskAt, valueOf } from '../lib/protocol/tasks.js';
import type { Channel } from './channel.js';
import type { LoadedAction } from './load/loaded-action.js';
import { markOutput } from './output-marking.js';
import { now, residentBytes } from './process.js';
import { type TaskOrigin, taskOrigins } from './task-origin.js';
import { tuneV8IfDue } from './v8-tuning.js';

const { setImmediate } = process.getBuiltinModule('node:timers');

/** How long tasks follow one another before the event loop gets a turn, and a cancellation is seen. */
const SLICE_MS = 2;
const MAX_SLICE_TASKS = 256;
/** About the most memory that a slice can fill. Nearer to its limit than this, a worker looks before every task. */
const SLICE_GROWTH_BYTES = 8 * 1024 * 1024;
const MAX_RESULT_BYTES = 4 * 1024 * 1024;

let hasRunTask = false;
/** A task that is not among this worker's slowest is not among its run's either. */
const slowestTasks = new WeakMap<LoadedAction, Timing[]>();

/**
 * Runs the tasks of one batch, one after the other.
 *
 * Each task has an immediate of its own, and its outcome is committed in the next. Node handles
 * ticks and unhandled rejections between the two, so a crash that they cause falls on the right task.
 * It also keeps what one task does to its async context from the others.
 * The immediates of a slice are queued together, which spares a turn of the event loop for each.
 */
export class BatchRunner implements ContextOwner {
  readonly workerId: number;
  readonly shared: unknown;
  readonly state: unknown;
  readonly #view: DataView;
  readonly #layout: Buffer | undefined;
  readonly #cleanContext = new AsyncResource('fork-reactor.batch');
  readonly #budgetEnd: number;
  readonly #startedAt = now();
  readonly #byteLimit: number;
  #phase: 'ready' | 'awaiting' | 'yielding' | 'ended' = 'ready';
  #stop: 'failed' | 'cancelled' | 'interrupted' | 'grown' | undefined;
  /** Whether the parent takes a task to be running. */
  #isTaskRunning = false;
  /** Of the task that has begun, until its outcome is committed. */
  #origin: TaskOrigin | undefined;
  /** They would commit a staged outcome before its time, so they wait for that. */
  readonly #heldReports: Report[] = [];
  readonly #warnedCauses = new Set<string>();
  readonly #slowest: Timing[] = [];
  readonly #slowestOfAction: Timing[];
  /** Of the task that began last, and when it did. The time is `Infinity` once its duration is noted. */
  #index = 0;
  #taskStartedAt = Infinity;
  #current: TaskContext | undefined;
  #offset: number;
  #startedCount = 0;
  #queuedSteps = 0;
  #sliceTasks = 0;
  #sliceEnd = 0;
  #nextPoll = 0;

  constructor(
    private readonly command: BatchCommand,
    private readonly tasks: Buffer,
    private readonly action: LoadedAction,
    private readonly channel: Channel,
    private readonly settings: ConfigureCommand,
    private readonly marksOutput: boolean,
  ) {
    this.workerId = settings.workerId;
    this.shared = action.shared;
    this.state = action.state;
    this.#slowestOfAction = slowestTasks.get(action) ?? [];
    slowestTasks.set(action, this.#slowestOfAction);
    this.#view = viewOf(tasks);
    this.#layout = layoutIn(tasks);
    this.#offset = this.#layout?.length ?? 0;
    this.#budgetEnd = this.#startedAt + command.budgetMs;
    this.#byteLimit = channel.reports.sentBytes + MAX_RESULT_BYTES;
    this.#queueSlice();
  }

  get isTaskRunning(): boolean {
    return this.#isTaskRunning;
  }

  /** Whether that task can still be failed. */
  isUnsettled(origin: TaskOrigin): boolean {
    return origin === this.#origin;
  }

  /** Lets the running task finish, and starts no other. */
  interrupt(): void {
    this.#stop ??= 'interrupted';
  }

  report(report: Report): void {
    if (this.#isTaskRunning && !this.#current) this.#heldReports.push(report);
    else this.channel.reports.send(report);
  }

  cancel(): void {
    this.#stop = 'cancelled';
    if (this.#current) controllerOf(this.#current).abort();
  }

  notify(context: TaskContext, message: unknown): void {
    if (context !== this.#current) return;
    let bytes: Buffer;
    try {
      bytes = encodeValue(message, (loss) =>
        this.warn(lossWarning(`A message of task ${context.index}`, loss)),
      );
    } catch (cause) {
      throw new TypeError(`The message for notify() cannot be cloned: ${summarize(cause)}`, { cause });
    }
    this.channel.reports.send({ type: 'notified', index: context.index, message: bytes });
  }

  poll(context: TaskContext): void {
    if (context !== this.#current || now() < this.#nextPoll) return;
    this.#nextPoll = now() + SLICE_MS;
    this.channel.poll();
  }

  #queueSlice(): void {
    // A new worker's first task runs in any case, or a limit that is too low would let none run.
    const room = this.#roomToGrow();
    if (hasRunTask && room < 0) this.#stop ??= 'grown';
    // After a slice that one task filled, a second would only be announced and taken back.
    const isSlow = this.#sliceTasks === 1 && now() > this.#sliceEnd;
    const steps =
      1 + (isSlow || room < SLICE_GROWTH_BYTES ? 1 : Math.min(MAX_SLICE_TASKS, 2 * this.#sliceTasks || 1));
    this.#phase = 'ready';
    this.#sliceTasks = 0;
    this.#queuedSteps = steps;
    for (let i = 0; i < steps; i++) setImmediate(this.#step);
  }

  readonly #step = (): void => {
    const isLast = --this.#queuedSteps === 0;
    if (this.#phase !== 'ready') {
      if (isLast && this.#phase === 'yielding') this.#queueSlice();
      return;
    }
    const { reports } = this.channel;
    this.#origin = undefined;
    if (this.#heldReports.length > 0) for (const report of this.#heldReports.splice(0)) reports.send(report);
    if (this.#stop || this.#offset === this.tasks.length || reports.sentBytes > this.#byteLimit) {
      return this.#end();
    }
    reports.commit((this.#isTaskRunning = !isLast));
    if (isLast) {
      this.#afterTask(now());
      return this.#queueSlice();
    }

    // The clock is read after the start is written. So once the budget is spent and the parent sees no
    // start, it knows that the task will not start here, and can give it to another worker.
    // A store into the mapping needs no fence for that: the parent's deadline is a round of reading later.
    const time = now();
    this.#afterTask(time);
    if (time > this.#budgetEnd && this.#startedCount > 0) return this.#end();
    if (this.#sliceTasks === 0) this.#sliceEnd = time + SLICE_MS;
    else if (time > this.#sliceEnd) return this.#yield();
    this.#sliceTasks++;
    hasRunTask = true;
    this.#taskStartedAt = time;
    this.#runNext();
  };

  /** It is given the time, since reading the clock again would cost a tenth of a small task. */
  #afterTask(time: number): void {
    const durationMs = time - this.#taskStartedAt;
    this.#taskStartedAt = Infinity;
    if (durationMs >= MIN_TIMED_MS && noteTiming(this.#slowestOfAction, this.#index, durationMs))
      noteTiming(this.#slowest, this.#index, durationMs);
    if (durationMs >= 0) tuneV8IfDue(durationMs, this.settings.v8Settings);
    if (this.marksOutput) markOutput(this.command.actionId);
  }

  #yield(): void {
    this.channel.reports.stage({ type: 'yielded' });
    this.channel.reports.commit((this.#isTaskRunning = false));
    this.#phase = 'yielding';
  }

  #runNext(): void {
    const task = taskAt(this.tasks, this.#view, this.#offset, 0, this.#layout);
    const context = new TaskContext(this, task.index, attemptOf(task));
    this.#offset = task.end;
    this.#index = task.index;
    this.#startedCount++;
    if (this.marksOutput) markOutput(this.command.actionId, task.index);
    if (this.action.sharedFault) return this.#fail(task, this.action.sharedFault);
    taskOrigins?.enterWith((this.#origin = { actionId: this.command.actionId, index: task.index }));
    let value: unknown;
    try {
      value = task.layout ? this.action.readRecord!(task) : valueOf(task);
    } catch (error) {
      const what = task.layout ? 'record' : 'task';
      return this.#fail(task, { kind: 'unclonable', what, thrown: encodeThrown(error) });
    }
    this.#current = context;
    try {
      value = this.action.call(value, forAction(context));
      if (isThenable(value)) return void this.#await(task, value);
    } catch (error) {
      return this.#threw(task, error);
    }
    this.#returned(task, value);
  }

  async #await(task: EncodedTask, promise: PromiseLike<unknown>): Promise<void> {
    this.#phase = 'awaiting';
    try {
      this.#returned(task, await promise);
    } catch (error) {
      this.#threw(task, error);
    }
    // Not in this task's async context, which the tasks after it would inherit.
    if (this.#queuedSteps === 0) this.#cleanContext.runInAsyncScope(() => this.#queueSlice());
    else this.#phase = 'ready';
  }

  #returned(task: EncodedTask, value: unknown): void {
    const warning = this.action.takeDoubt?.();
    if (warning) this.warn(warning);
    this.#current = undefined;
    try {
      this.channel.reports.stageResult(task.index, value, this.#onResultLoss, this.action.writeOutput);
    } catch (error) {
      const what = this.action.writeOutput ? 'output' : 'result';
      this.#fail(task, { kind: 'unclonable', what, thrown: encodeThrown(error) });
    }
  }

  readonly #onResultLoss = (loss: Loss): void =>
    this.warn(lossWarning(`The result of task ${this.#index}`, loss));

  warn(warning: Warning): void {
    if (this.#warnedCauses.has(warning.cause)) return;
    this.#warnedCauses.add(warning.cause);
    this.report({ type: 'warned', actionId: this.command.actionId, warning, mustRetire: false });
  }

  #threw(task: EncodedTask, error: unknown): void {
    this.#current = undefined;
    // Giving up when asked to is no failure of the task.
    if (this.#stop === 'cancelled') return;
    const thrown = encodeThrown(error);
    const diagnosis = this.action.diagnose?.(error);
    if (!diagnosis?.isFatal) return this.#fail(task, { kind: 'threw', thrown, hint: diagnosis?.text });
    this.#stop = 'failed';
    this.channel.reports.stage({
      type: 'unusable',
      actionId: this.command.actionId,
      reason: diagnosis.text,
      thrown,
    });
  }

  #fail(task: EncodedTask, fault: TaskFault): void {
    if (stopsRun(task, fault.kind, this.command.stopAtAttempt)) this.#stop ??= 'failed';
    this.channel.reports.stage({ type: 'failed', index: task.index, fault });
  }

  #roomToGrow(): number {
    const limit = this.settings.recycleAboveBytes;
    return limit === Infinity ? limit : limit - residentBytes();
  }

  #end(): void {
    this.#phase = 'ended';
    this.#afterTask(now());
    this.#isTaskRunning = false;
    const hasGrown = this.#stop === 'grown' || this.#roomToGrow() < 0;
    this.channel.endBatch({
      type: 'ended',
      startedCount: this.#startedCount,
      elapsedMs: now() - this.#startedAt,
      hasGrown,
      slowest: this.#slowest.length > 0 ? this.#slowest : undefined,
    });
  }
}
