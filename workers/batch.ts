import timers from 'node:timers';
import { viewOf } from '../lib/protocol/integers.js';
import type { BatchCommand, ConfigureCommand, TaskFault } from '../lib/protocol/messages.js';
import { attemptOf, haltsBatch, type Task, taskAt, valueOf } from '../lib/protocol/tasks.js';
import { encodeThrown, summarize } from '../lib/protocol/thrown.js';
import { encodeValue } from '../lib/protocol/write-value.js';
import type { Channel } from './channel.js';
import { now, residentBytes, runTicks } from './process.js';
import type { Scope } from './scope.js';
import { type ContextOwner, controllerOf, TaskContext } from './task-context.js';

const { setImmediate } = timers;

/** How long tasks follow one another before the event loop gets a turn, and a cancellation is seen. */
const SLICE_MS = 2;
const MAX_RESULT_BYTES = 4 * 1024 * 1024;

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && typeof (value as { then?: unknown } | null)?.then === 'function';
}

/**
 * Runs the tasks of one batch, one after the other.
 *
 * A task's ticks and unhandled rejections are dealt with before its outcome is committed, so a crash
 * that they cause falls on the right task.
 */
export class Batch implements ContextOwner {
  readonly workerId: number;
  readonly shared: unknown;
  readonly state: unknown;
  readonly #view: DataView;
  readonly #deadline: number;
  readonly #startedAt = now();
  readonly #byteLimit: number;
  #phase: 'slicing' | 'awaiting' | 'ended' = 'slicing';
  #stop: 'halted' | 'cancelled' | 'grown' | undefined;
  #current: TaskContext | undefined;
  #offset = 0;
  #startedCount = 0;
  #sliceEnd = 0;
  #nextPoll = 0;

  constructor(
    private readonly command: BatchCommand,
    private readonly tasks: Buffer,
    private readonly scope: Scope,
    private readonly channel: Channel,
    private readonly settings: ConfigureCommand,
  ) {
    this.workerId = settings.workerId;
    this.shared = scope.shared;
    this.state = scope.state;
    this.#view = viewOf(tasks);
    this.#deadline = this.#startedAt + command.budgetMs;
    this.#byteLimit = channel.reports.sentBytes + MAX_RESULT_BYTES;
    this.#queueSlice();
  }

  /** Whether the parent takes a task to be running. */
  isMarked = false;

  cancel(): void {
    this.#stop = 'cancelled';
    if (this.#current) controllerOf(this.#current).abort();
  }

  notify(context: TaskContext, message: unknown): void {
    if (context !== this.#current) return;
    let bytes: Buffer;
    try {
      bytes = encodeValue(message);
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
    this.#phase = 'slicing';
    setImmediate(() => this.#runSlice());
  }

  #runSlice(): void {
    if (this.#offset > 0 && this.#hasGrown()) this.#stop ??= 'grown';
    this.#sliceEnd = Infinity;
    try {
      while (!this.#current && this.#commit()) {
        this.#runNext();
        if (!runTicks) break;
        runTicks();
      }
    } finally {
      // Also when a tick has thrown, since the action may have a handler that lets the worker live.
      if (this.#current) this.#phase = 'awaiting';
      else if (this.#phase !== 'ended') this.#queueSlice();
    }
  }

  /** Commits the last outcome. Gives whether the next task is marked, and is to start now. */
  #commit(): boolean {
    const { reports } = this.channel;
    if (this.#stop || this.#offset === this.tasks.length || reports.sentBytes > this.#byteLimit) {
      return this.#end();
    }
    reports.commit((this.isMarked = true));
    // The clock is read after the mark is written. So once the budget is spent and the parent sees no
    // mark, it knows that the task will not start here, and can give it to another worker.
    const time = now();
    if (time > this.#deadline && this.#offset > 0) return this.#end();
    if (this.#sliceEnd === Infinity) this.#sliceEnd = time + SLICE_MS;
    if (time <= this.#sliceEnd) return true;
    reports.stage({ type: 'paused' });
    reports.commit((this.isMarked = false));
    return false;
  }

  #runNext(): void {
    const task = taskAt(this.tasks, this.#view, this.#offset);
    const context = new TaskContext(this, task.index, attemptOf(task));
    this.#offset = task.end;
    this.#startedCount++;
    let value: unknown;
    try {
      value = valueOf(task);
    } catch (error) {
      return this.#fail(task, { kind: 'unclonable', what: 'task', thrown: encodeThrown(error) });
    }
    this.#current = context;
    try {
      value = this.scope.call(value, context);
      if (isThenable(value)) return void this.#await(task, value);
    } catch (error) {
      return this.#threw(task, error);
    }
    this.#returned(task, value);
  }

  async #await(task: Task, promise: PromiseLike<unknown>): Promise<void> {
    try {
      this.#returned(task, await promise);
    } catch (error) {
      this.#threw(task, error);
    }
    if (this.#phase === 'awaiting') this.#queueSlice();
  }

  #returned(task: Task, value: unknown): void {
    this.#current = undefined;
    try {
      this.channel.reports.stageResult(task.index, value);
    } catch (error) {
      this.#fail(task, { kind: 'unclonable', what: 'result', thrown: encodeThrown(error) });
    }
  }

  #threw(task: Task, error: unknown): void {
    this.#current = undefined;
    // Giving up when asked to is no failure of the task.
    if (this.#stop === 'cancelled') return;
    const thrown = encodeThrown(error);
    const diagnosis = this.scope.diagnose?.(error);
    if (!diagnosis?.isFatal) return this.#fail(task, { kind: 'threw', thrown, hint: diagnosis?.text });
    this.#stop = 'halted';
    this.channel.reports.stage({
      type: 'unusable',
      scope: this.command.scope,
      reason: diagnosis.text,
      thrown,
    });
  }

  #fail(task: Task, fault: TaskFault): void {
    if (haltsBatch(task, fault.kind, this.command.haltFrom)) this.#stop ??= 'halted';
    this.channel.reports.stage({ type: 'failed', index: task.index, fault });
  }

  #hasGrown(): boolean {
    const limit = this.settings.recycleAboveBytes;
    return limit !== Infinity && residentBytes() > limit;
  }

  #end(): false {
    this.#phase = 'ended';
    this.isMarked = false;
    const hasGrown = this.#stop === 'grown' || this.#hasGrown();
    this.channel.endBatch({
      type: 'ended',
      startedCount: this.#startedCount,
      elapsedMs: now() - this.#startedAt,
      hasGrown,
    });
    return false;
  }
}
