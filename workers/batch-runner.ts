import { AsyncResource } from 'node:async_hooks';
import { encodeThrown } from '../lib/codec/thrown.js';
import type { Batch } from '../lib/protocol/batch.js';
import type {
  BatchCommand,
  ConfigureCommand,
  RecycleReason,
  Report,
  TaskFault,
  Timing,
  Unclonable,
  Warning,
} from '../lib/protocol/messages.js';
import type { ResultEncoder } from '../lib/protocol/report-writer.js';
import { MIN_TIMED_MS, noteTiming } from '../lib/protocol/slowest.js';
import { type CallListener, TaskCaller } from '../lib/protocol/task-caller.js';
import { type EncodedTask, stopsRun, taskAt } from '../lib/protocol/tasks.js';
import { BatchTotals, type TotalsOwner } from './batch-totals.js';
import type { Channel } from './channel.js';
import { healthProblemIn } from './health.js';
import type { LoadedAction } from './load/loaded-action.js';
import { markOutput } from './printing.js';
import { now, residentBytes } from './process.js';
import { type TaskOrigin, taskOrigins } from './task-origin.js';
import { tuneV8IfDue } from './v8-tuning.js';

/** What a batch needs of the event loop. Specs step a fake. */
export interface Loop {
  now(): number;
  setImmediate(callback: () => void): unknown;
}

// Taken before any action can replace it.
const REAL_LOOP: Loop = { now, setImmediate: process.getBuiltinModule('node:timers').setImmediate };

/** How long tasks may follow one another in one turn of the event loop. Commands such as `cancel` are read between turns. */
const TURN_MS = 2;
const MAX_TURN_TASKS = 256;
/** A little less than the time after which the parent would look into the journal. */
const SEND_MS = 30;
/** About the most memory that tasks can fill in one turn. A worker that is nearer to its limit measures itself before every task. */
const TURN_GROWTH_BYTES = 8 * 1024 * 1024;
/** A batch ends early once its results are this large, so that a parent whose reader is behind can hold back the rest. */
const MAX_RESULT_BYTES = 4 * 1024 * 1024;

/** It is made before any action is loaded, so it holds the async context of no task. */
const cleanContext = new AsyncResource('fork-reactor.batch');
let hasRunTask = false;
/** This worker's slowest tasks of each run. Only these are reported, since no other can be among the run's slowest. */
const slowestTasks = new WeakMap<LoadedAction, Timing[]>();

/**
 * Runs the tasks of one batch, one after the other.
 *
 * Each task runs in a step, which is an immediate of its own. Its outcome is only staged there, and the next step
 * commits it to the journal. Node runs ticks and reports unhandled rejections between two immediates, so if the task
 * has left one that crashes the worker, the parent still finds that task unfinished, and blames the right one.
 * An immediate for each task also keeps one task's async context from the next.
 *
 * A turn of the event loop for each step would cost more than a small task, so many steps are queued together.
 * The last step of a turn starts no task. It commits the last outcome, and queues the next turn.
 */
export class BatchRunner implements CallListener, TotalsOwner {
  readonly #caller: TaskCaller;
  readonly #totals: BatchTotals | undefined;
  readonly #lastStartAt: number;
  readonly #startedAt: number;
  readonly #byteLimit: number;
  /** While a task's promise is awaited, or the turn's time is up, the steps that are already queued do nothing. */
  #phase: 'ready' | 'awaiting' | 'yielding' | 'ended' = 'ready';
  #stop: 'failed' | 'cancelled' | 'interrupted' | undefined;
  #recycleReason: RecycleReason | undefined;
  /** Whether the last entry in the journal is a task's start, so that a death now would fail that task. */
  #isTaskRunning = false;
  /** Marks the task that has begun, until its outcome is committed. */
  #origin: TaskOrigin | undefined;
  /** A report would take a staged outcome along, before Node has had the chance to crash on that task. So it waits here. */
  readonly #heldReports: Report[] = [];
  readonly #warnedCauses = new Set<string>();
  readonly #slowest: Timing[] = [];
  readonly #slowestOfAction: Timing[];
  /** The index of the task that began last, and when it did. The time is `Infinity` once its duration has been noted. */
  #index = 0;
  #taskStartedAt = Infinity;
  /** The range that the next task is in, and its place there. */
  #range = 0;
  #place = 0;
  #startedCount = 0;
  #queuedSteps = 0;
  #turnTasks = 0;
  #turnEnd = 0;
  #nextPoll = 0;
  /** The time of the work between tasks, which says nothing about how many tasks fit into a batch. */
  #betweenMs = 0;
  /** How much had been sent when that was last seen to grow. */
  #sent: { bytes: number; at: number };

  constructor(
    private readonly command: BatchCommand,
    private readonly batch: Batch,
    private readonly action: LoadedAction,
    private readonly channel: Channel,
    private readonly settings: ConfigureCommand,
    private readonly marksOutput: boolean,
    private readonly loop = REAL_LOOP,
  ) {
    this.#caller = new TaskCaller(action, batch, settings.workerId, this);
    const { fold } = this.#caller;
    // This makes the first total, so the batch's time starts after it.
    this.#totals = fold && new BatchTotals(fold, this.#caller, action, channel.reports, this);
    this.#startedAt = loop.now();
    this.#slowestOfAction = slowestTasks.get(action) ?? [];
    slowestTasks.set(action, this.#slowestOfAction);
    this.#lastStartAt = this.#startedAt + command.startWithinMs;
    this.#byteLimit = channel.reports.sentBytes + MAX_RESULT_BYTES;
    this.#sent = { bytes: channel.reports.sentBytes, at: this.#startedAt };
    this.#queueTurn();
  }

  get isTaskRunning(): boolean {
    return this.#isTaskRunning;
  }

  /** Whether the task that `origin` marks has no committed outcome yet, so that a crash can still fail it. */
  isUnsettled(origin: TaskOrigin): boolean {
    return origin === this.#origin;
  }

  /** Lets the running task finish, and starts no other. */
  interrupt(): void {
    this.#stop ??= 'interrupted';
  }

  /** As `interrupt`, and has the parent replace this worker. */
  recycle(reason: RecycleReason): void {
    this.#recycleReason ??= reason;
    this.interrupt();
  }

  report(report: Report): void {
    if (this.#isTaskRunning && !this.#caller.isInAction) this.#heldReports.push(report);
    else this.channel.reports.send(report);
  }

  cancel(): void {
    this.#stop = 'cancelled';
    if (this.#caller.isInAction) this.#caller.abort();
  }

  returned(result: ResultEncoder): void {
    this.channel.reports.stageResult(result);
  }

  folded(): void {
    this.channel.reports.stageFolded();
  }

  foldFailed(task: EncodedTask, error: unknown): void {
    this.#totals?.fail(task.index, 'add', error);
  }

  totalFailed(): void {
    this.#stop = 'failed';
  }

  betweenTasks(work: () => unknown): void {
    this.channel.reports.commit((this.#isTaskRunning = false));
    const time = this.loop.now();
    this.#afterTask(time);
    work();
    this.#betweenMs += this.loop.now() - time;
  }

  threw(task: EncodedTask, error: unknown): void {
    this.#recycleIfUnhealthy(error, this.#stop !== 'cancelled');
    this.#caller.fold?.dropPart();
    // Giving up when asked to is no failure of the task.
    if (this.#stop === 'cancelled') return;
    const thrown = encodeThrown(error);
    const diagnosis = this.action.diagnose?.(error);
    if (!diagnosis?.isFatal) return this.#fail(task, { kind: 'threw', thrown, hint: diagnosis?.text });
    this.#stop = 'failed';
    if (this.#totals?.commit() === false) return;
    const { actionId } = this.command;
    this.channel.reports.stage({ type: 'unusable', actionId, reason: diagnosis.text, thrown });
  }

  unclonable(task: EncodedTask, what: Unclonable, error: unknown): void {
    this.#recycleIfUnhealthy(error, false);
    this.#fail(task, { kind: 'unclonable', what, thrown: encodeThrown(error) });
  }

  notified(index: number, message: Buffer): void {
    this.channel.reports.send({ type: 'notified', index, message });
  }

  warn(warning: Warning): void {
    if (this.#warnedCauses.has(warning.cause)) return;
    this.#warnedCauses.add(warning.cause);
    this.report({ type: 'warned', actionId: this.command.actionId, warning, mustRecycle: false });
  }

  poll(): void {
    if (this.loop.now() < this.#nextPoll) return;
    this.#nextPoll = this.loop.now() + TURN_MS;
    this.channel.poll();
  }

  #queueTurn(): void {
    // A new worker's first task runs in any case, or a limit that is too low would let none run.
    const room = this.#roomToGrow();
    if (hasRunTask && room < 0) this.recycle('size');
    // If a single task used up the last turn, the next is likely to as well. A step for a second task would then
    // only write its start to the journal and take it back.
    const isSlow = this.#turnTasks === 1 && this.loop.now() > this.#turnEnd;
    const steps =
      1 + (isSlow || room < TURN_GROWTH_BYTES ? 1 : Math.min(MAX_TURN_TASKS, 2 * this.#turnTasks || 1));
    this.#phase = 'ready';
    this.#turnTasks = 0;
    this.#queuedSteps = steps;
    for (let i = 0; i < steps; i++) this.loop.setImmediate(this.#step);
  }

  readonly #step = (): void => {
    const isLast = --this.#queuedSteps === 0;
    if (this.#phase !== 'ready') {
      if (isLast && this.#phase === 'yielding') this.#queueTurn();
      return;
    }
    const { reports } = this.channel;
    this.#origin = undefined;
    if (this.#place === 0) this.#totals?.turnTo(this.batch.ranges[this.#range]);
    if (this.#heldReports.length > 0) for (const report of this.#heldReports.splice(0)) reports.send(report);
    if (this.#stop || this.#range === this.batch.ranges.length || reports.sentBytes > this.#byteLimit) {
      return this.#end();
    }
    this.#totals?.prepare();
    reports.commit((this.#isTaskRunning = !isLast));
    if (isLast) {
      this.#afterTask(this.loop.now());
      this.#sendIfDue();
      return this.#queueTurn();
    }

    // The clock is read only after the start has been written. So if the time for starting tasks is over and the parent
    // sees no start, it knows that the task will never start here, and can give it to another worker.
    // A mapped journal needs no memory fence for that, since the parent reads it once more before it acts.
    const time = this.loop.now();
    this.#afterTask(time);
    if (time > this.#lastStartAt && this.#startedCount > 0) return this.#end();
    if (this.#turnTasks === 0) this.#turnEnd = time + TURN_MS;
    else if (time > this.#turnEnd) return this.#yield();
    this.#turnTasks++;
    hasRunTask = true;
    this.#taskStartedAt = time;
    this.#runNext();
  };

  /** Takes the time from its caller, since reading the clock again would cost a tenth of a small task. */
  #afterTask(time: number): void {
    const durationMs = time - this.#taskStartedAt;
    this.#taskStartedAt = Infinity;
    if (durationMs >= MIN_TIMED_MS && noteTiming(this.#slowestOfAction, this.#index, durationMs))
      noteTiming(this.#slowest, this.#index, durationMs);
    if (durationMs >= 0) tuneV8IfDue(durationMs, this.settings.v8Settings);
    if (this.marksOutput) markOutput(this.command.actionId);
  }

  /** Takes back the start that has just been written, and lets the rest of the turn's steps go by. */
  #yield(): void {
    this.channel.reports.commit((this.#isTaskRunning = false));
    this.#sendIfDue();
    this.#phase = 'yielding';
  }

  #sendIfDue(): void {
    const { reports } = this.channel;
    const time = this.loop.now();
    if (reports.sentBytes === this.#sent.bytes && time > this.#sent.at + SEND_MS) reports.sendIfMany();
    if (reports.sentBytes > this.#sent.bytes) this.#sent = { bytes: reports.sentBytes, at: time };
  }

  #runNext(): void {
    const tasks = this.batch.ranges[this.#range]!;
    const task = taskAt(tasks, this.#place);
    if (++this.#place === tasks.count) {
      this.#range++;
      this.#place = 0;
    }
    this.#index = task.index;
    this.#startedCount++;
    if (this.marksOutput) markOutput(this.command.actionId, task.index);
    if (this.action.sharedFault) return this.#fail(task, this.action.sharedFault);
    taskOrigins?.enterWith((this.#origin = { actionId: this.command.actionId, index: task.index }));
    const pending = this.#caller.call(task, tasks);
    if (!pending) return;
    this.#phase = 'awaiting';
    void pending.then(() => {
      // Steps that were queued from here would inherit this task's async context, and pass it on to their tasks.
      if (this.#queuedSteps === 0) cleanContext.runInAsyncScope(() => this.#queueTurn());
      else this.#phase = 'ready';
    });
  }

  #recycleIfUnhealthy(error: unknown, isThrowOfAction: boolean): void {
    const { recycleOnError } = this.settings;
    if (recycleOnError === false) return;
    const problem = healthProblemIn(error);
    if (problem || (recycleOnError && isThrowOfAction))
      this.recycle(problem === 'shortage' ? problem : 'error');
  }

  #fail(task: EncodedTask, fault: TaskFault): void {
    if (this.#totals?.commit() === false) return;
    if (stopsRun(task, fault.kind, this.command.stopAtAttempt)) this.#stop ??= 'failed';
    const report = { type: 'failed', index: task.index, fault } as const;
    // Tasks that are folded and not reported by now were dropped with the total of a generator, and run again.
    if (this.#totals) this.channel.reports.stageLostTotal(report);
    else this.channel.reports.stage(report);
  }

  #roomToGrow(): number {
    const limit = this.settings.recycleAboveBytes;
    return limit === Infinity ? limit : limit - residentBytes();
  }

  #end(): void {
    this.#phase = 'ended';
    this.#afterTask(this.loop.now());
    this.#isTaskRunning = false;
    this.#totals?.end();
    if (hasRunTask && this.#roomToGrow() < 0) this.recycle('size');
    this.channel.endBatch({
      type: 'ended',
      startedCount: this.#startedCount,
      elapsedMs: this.loop.now() - this.#startedAt - this.#betweenMs,
      recycleFor: this.#recycleReason,
      slowest: this.#slowest.length > 0 ? this.#slowest : undefined,
    });
  }
}
