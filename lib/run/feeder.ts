import { ReactorError } from '../errors.js';
import type { Session } from '../executor/executor.js';
import { eachTaskOf, type EncodedTask, type EncodedTasks } from '../protocol/tasks.js';
import { type Clock, setImmediate } from '../support/clock.js';
import { onProgramEnd } from '../support/program-end.js';
import type { Ledger } from './ledger.js';
import type { PendingTasks } from './pending-tasks.js';
import type { Plan } from './plan.js';
import { END, PENDING, SKIPPED } from './source.js';

/** A fleet of hosts has several long batches out for each worker. With fewer tasks, its batches would shrink. */
const MIN_AHEAD_PER_WORKER = 500;
/** How long a source may hold the event loop. */
const PULL_MS = 4;

/** What a feeder tells its run. */
export interface FeederListener {
  /** Gives false if the task has been dealt with, and is not to run. */
  needsRunning(task: EncodedTask, value: unknown): boolean;
  unclonable(task: EncodedTask, error: unknown): void;
  sourceFailed(error: unknown): void;
  /** A round of pulling is over. */
  endIfDone(): void;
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
  #maxAhead = { count: 0, bytes: 0 };
  #lastPosition = Infinity;
  /** How many more tasks the session wants from this round, which can be waiting for an async source. */
  #wantedCount = 0;
  #stopListening: (() => void) | undefined;
  /** How many tasks had been pulled when the program last had nothing left to do. */
  #pulledWhenIdle = -1;

  constructor(
    private readonly plan: Pick<Plan, 'source' | 'inCallerContext'>,
    private readonly pending: PendingTasks,
    private readonly session: Session,
    private readonly ledger: Pick<Ledger, 'backpressure' | 'mayRestore'>,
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

  /** Pulls no more, and lets no batch begin past this position. */
  stopAfter(position: number): void {
    this.session.holdAfter((this.#lastPosition = position));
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
    const { session } = this;
    const held = this.ledger.backpressure;
    this.#pullUntil = this.clock.now() + PULL_MS;
    const { count, bytes } = held.lookAhead(session.parallelism);
    this.#maxAhead = { count: Math.max(count, MIN_AHEAD_PER_WORKER * session.parallelism), bytes };
    this.#wantedCount = session.demand - this.pending.unsubmittedCount;
    this.plan.inCallerContext(() => this.#pull());
    // Results can outgrow their tasks, so pulling less is not enough to bound them.
    const isFull = held.heldBytes > this.#maxAhead.bytes && held.heldCount >= session.parallelism;
    session.holdAfter(Math.min(this.#lastPosition, isFull ? held.awaitedPosition : Infinity));
    const tasks = this.pending.takeUnsubmitted();
    if (tasks.length > 0) {
      session.submit(tasks);
      if (session.demand > 0) this.fillSoon();
    }
    this.listener.endIfDone();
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
        else if (source.records) this.#takeRecords(value as EncodedTasks);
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
    this.listener.endIfDone();
  }

  #finishPulling(): void {
    if (this.#state === 'pulling') this.#state = 'exhausted';
  }

  #hasRoom(): boolean {
    if (this.#wantedCount <= 0 || this.#lastPosition < Infinity) return false;
    const { heldCount, heldBytes } = this.ledger.backpressure;
    const count = this.pending.count + heldCount;
    if (count < this.#maxAhead.count && this.pending.bytes + heldBytes < this.#maxAhead.bytes) return true;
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
      task = pending.addUnclonable(source.index, value);
      return listener.needsRunning(task, value) ? listener.unclonable(task, error) : undefined;
    }
    if (listener.needsRunning(task, value)) this.#queue(task);
  }

  #takeRecords(records: EncodedTasks): void {
    this.pending.addRecords(records);
    if (!this.ledger.mayRestore()) return this.#queue(records);
    for (const task of eachTaskOf([records]))
      if (this.#state === 'pulling' && this.listener.needsRunning(task, undefined)) this.#queue(task);
  }

  #queue(tasks: Readonly<EncodedTasks>): void {
    this.pending.queue(tasks);
    this.#wantedCount -= tasks.count;
  }
}
