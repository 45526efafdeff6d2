import { ReactorError } from '../errors.js';
import type { Session } from '../executor/executor.js';
import type { EncodedTask } from '../protocol/tasks.js';
import { type Clock, setImmediate } from '../support/clock.js';
import { onProgramEnd } from '../support/program-end.js';
import type { PendingTasks } from './pending-tasks.js';
import type { Plan } from './plan.js';
import type { Sink } from './sink.js';
import { END, PENDING, SKIPPED } from './source.js';

/** How many tasks may be pulled and have no outcome, such as those that wait for a retry. */
const MAX_AHEAD_TASKS = 160_000;
/** How far a stream pulls ahead of its reader. More would outlive V8's young generation, and raise its peak memory. */
const MAX_STREAM_AHEAD = 24_000;
const STREAM_AHEAD_PER_WORKER = 6000;
const MAX_AHEAD_BYTES = 16 * 1024 * 1024;
/** How long a source may hold the event loop. */
const PULL_MS = 4;

/** What a feeder tells its run. */
export interface FeederListener {
  /** Gives false if the task has been dealt with, and is not to run. */
  needsRunning(task: EncodedTask, value: unknown): boolean;
  unclonable(task: EncodedTask, error: unknown): void;
  sourceFailed(error: unknown): void;
  /** A round of pulling is over. */
  pulled(): void;
}

/** Pulls tasks as the session needs them and the look-ahead allows, and submits them. */
export class Feeder {
  #state: 'waiting' | 'pulling' | 'exhausted' | 'stopped' = 'waiting';
  #isScheduled = false;
  #isFilling = false;
  #pullUntil = 0;
  /** How many pulls go by between two readings of the clock. */
  #stride = 1;
  #pullsUntilClock = 0;
  #clockReadAt = 0;
  #maxAhead = 0;
  /** How many more tasks the session wants from this round, which can be waiting for an async source. */
  #wantedCount = 0;
  #stopListening: (() => void) | undefined;
  /** How many tasks had been pulled when the program last had nothing left to do. */
  #pulledWhenIdle = -1;

  constructor(
    private readonly plan: Pick<Plan, 'source' | 'inCallerContext'>,
    private readonly pending: PendingTasks,
    private readonly session: Session,
    private readonly sink: Sink,
    private readonly clock: Clock,
    private readonly listener: FeederListener,
  ) {}

  /** Whether the source has given all that it will. */
  get isExhausted(): boolean {
    return this.#state === 'exhausted';
  }

  start(): void {
    if (this.#state !== 'waiting') return;
    this.#state = 'pulling';
    if (!this.plan.source.items) this.#stopListening = onProgramEnd(() => this.#checkForSilence());
    this.fill();
  }

  stop(): void {
    this.#state = 'stopped';
    this.#stopListening?.();
  }

  fillSoon(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    setImmediate(() => {
      this.#isScheduled = false;
      this.fill();
    });
  }

  fill(): void {
    // The source's own code can cause outcomes, by ending the pool for one.
    if (this.#isFilling || this.#state === 'stopped') return;
    const { session, sink } = this;
    this.#pullUntil = this.clock.now() + PULL_MS;
    this.#maxAhead = sink.isStreaming
      ? Math.min(MAX_STREAM_AHEAD, STREAM_AHEAD_PER_WORKER * session.parallelism)
      : MAX_AHEAD_TASKS;
    this.#wantedCount = session.demand - this.pending.unsubmittedCount;
    this.plan.inCallerContext(() => this.#pull());
    // Results can outgrow their tasks, so pulling less is not enough to bound them.
    const isFull = sink.heldBytes > MAX_AHEAD_BYTES && sink.heldCount >= session.parallelism;
    session.holdAfter(isFull ? sink.awaitedPosition : Infinity);
    const tasks = this.pending.takeUnsubmitted();
    if (tasks.length > 0) {
      session.submit(tasks);
      if (session.demand > 0) this.fillSoon();
    }
    this.listener.pulled();
  }

  /** An async source has answered. What it gives in one turn of the event loop is submitted together. */
  readonly #wake = (): void => {
    if (!this.#isScheduled) this.#pullUntil = this.clock.now() + PULL_MS;
    this.fillSoon();
    this.#pull(true);
  };

  #pull(hasArrived = false): void {
    const { source } = this.plan;
    this.#isFilling = true;
    try {
      while (this.#state === 'pulling' && (hasArrived || this.#hasRoom())) {
        hasArrived = false;
        const value = source.pull(this.#wake);
        if (value === PENDING) break;
        if (value === END) this.#finishPulling();
        else if (value !== SKIPPED) this.#capture(value);
        if (this.#isOutOfTime()) return this.fillSoon();
      }
      if (this.pending.pulledCount === source.total) this.#finishPulling();
    } catch (error) {
      this.#finishPulling();
      this.listener.sourceFailed(error);
    } finally {
      this.#isFilling = false;
    }
  }

  /** Reading the clock costs as much as a quick pull, so it is read less often while pulls are quick. */
  #isOutOfTime(): boolean {
    if (--this.#pullsUntilClock > 0) return false;
    const now = this.clock.now();
    const maxStride = this.plan.source.items ? 256 : 16;
    this.#stride = now - this.#clockReadAt < PULL_MS / 16 ? Math.min(2 * this.#stride, maxStride) : 1;
    this.#pullsUntilClock = this.#stride;
    this.#clockReadAt = now;
    return now > this.#pullUntil;
  }

  /** The program is about to end, in silence, if it is the source that the run is waiting for. */
  #checkForSilence(): void {
    if (this.#state !== 'pulling' || !this.plan.source.isPending) return;
    const { pulledCount } = this.pending;
    // The program's own `beforeExit` listeners get one chance to feed it.
    if (this.#pulledWhenIdle !== pulledCount) {
      this.#pulledWhenIdle = pulledCount;
      return this.fillSoon();
    }
    this.#finishPulling();
    const message =
      `"tasks" can never give another task or end: after ${pulledCount} of them it is waiting, and nothing else ` +
      'is going on in this program. Make it end, and check that it had not ended before the run began.';
    this.listener.sourceFailed(new ReactorError(message));
    this.listener.pulled();
  }

  #finishPulling(): void {
    if (this.#state === 'pulling') this.#state = 'exhausted';
  }

  #hasRoom(): boolean {
    if (this.#wantedCount <= 0) return false;
    const count = this.pending.count + this.sink.heldCount;
    if (count < this.#maxAhead && this.pending.bytes + this.sink.heldBytes < MAX_AHEAD_BYTES) return true;
    // However large the tasks, every worker gets one.
    return count < this.session.parallelism;
  }

  #capture(value: unknown): void {
    const { pending, listener } = this;
    const { source } = this.plan;
    let task: EncodedTask;
    try {
      task = pending.add(source.index, value);
    } catch (error) {
      return listener.unclonable(pending.addUnclonable(source.index, value), error);
    }
    if (!listener.needsRunning(task, value)) return;
    pending.queue(task);
    this.#wantedCount--;
  }
}
