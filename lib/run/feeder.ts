import { ReactorError } from '../errors.js';
import type { Session } from '../executor/executor.js';
import { appendRange, type TaskRange } from '../protocol/tasks.js';
import { type Clock, setImmediate } from '../support/clock.js';
import { onProgramEnd } from '../support/listeners.js';
import type { Plan } from './job/plan.js';
import type { PendingTasks } from './pending-tasks.js';
import type { SourceConsumer } from './source/source.js';
import type { Store } from './store/store.js';

/** The least look-ahead. On BullMQ each worker has several long batches out, which would shrink with fewer tasks. */
const MIN_AHEAD_PER_WORKER = 500;
/** After pulling for this long, the feeder gives the event loop a turn. */
const PULL_MS = 4;

/** A run, as its feeder sees it. */
export interface FeederOwner {
  readonly plan: Plan;
  readonly pending: PendingTasks;
  readonly clock: Clock;
  /** It has those that need to run put into the feeder's `queue`. */
  pulled(tasks: TaskRange): void;
  sourceFailed(error: unknown): void;
  /** A round of pulling is over. */
  endIfDone(): void;
}

/** Pulls tasks as the session needs them and the look-ahead allows, and submits them. */
export class Feeder implements SourceConsumer {
  #state: 'waiting' | 'pulling' | 'exhausted' | 'stopped' = 'waiting';
  #isScheduled = false;
  #isFilling = false;
  /** How many steps the source has taken in this round, and how many it may take even without room. */
  #stepCount = 0;
  #freeSteps = 0;
  /** How many more tasks and bytes there is room for, and how many tasks however large they are. */
  #room = { count: 0, bytes: 0, minCount: 0 };
  #pullUntil = 0;
  /** How many pulls go by between two readings of the clock. */
  #stride = 1;
  #pullsUntilClock = 0;
  #clockReadAt = 0;
  #maxAhead = { count: 0, bytes: 0 };
  /** Set by `stopAfter`. */
  #lastPosition = Infinity;
  /** What the session asked for when this round began. The round goes on while an async source answers. */
  #demand = 0;
  readonly #unsubmitted: TaskRange[] = [];
  #unsubmittedCount = 0;
  #stopListening: (() => void) | undefined;
  /** How many tasks had been pulled when the program last had nothing left to do. */
  #pulledWhenIdle = -1;

  constructor(
    private readonly run: FeederOwner,
    private readonly session: Session,
    private readonly store: Pick<Store, 'backpressure' | 'mayRestore'>,
  ) {}

  /** Whether the source has given all that it will. */
  get isExhausted(): boolean {
    return this.#state === 'exhausted';
  }

  get isOneByOne(): boolean {
    return this.store.mayRestore;
  }

  get #isStopped(): boolean {
    return this.#state === 'stopped';
  }

  start(): void {
    this.#state = 'pulling';
    if (!this.run.plan.source.items) this.#stopListening = onProgramEnd(() => this.#checkForSilence());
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
    // A source can lead back here from within a pull, as by ending the pool, and a generator cannot be entered twice.
    if (this.#isFilling || this.#isStopped) return;
    const { session } = this;
    const held = this.store.backpressure;
    this.#pullUntil = this.run.clock.now() + PULL_MS;
    const { count, bytes } = held.lookAhead(session.parallelism);
    this.#maxAhead = { count: Math.max(count, MIN_AHEAD_PER_WORKER * session.parallelism), bytes };
    this.#demand = session.demand;
    this.run.plan.inCallerContext(() => this.#pull());
    if (this.#isStopped) return;
    // Results can be far larger than their tasks. If too many bytes wait, only the batch that they all wait for may start.
    const isFull = held.heldBytes > this.#maxAhead.bytes && held.heldCount >= session.parallelism;
    session.holdAfter(Math.min(this.#lastPosition, isFull ? held.awaitedPosition : Infinity));
    if (this.#unsubmittedCount > 0) {
      this.#demand -= this.#unsubmittedCount;
      this.#unsubmittedCount = 0;
      session.submit(this.#unsubmitted.splice(0));
      if (session.demand > 0) this.fillSoon();
    }
    this.run.endIfDone();
  }

  wantsMore(count: number, bytes: number): boolean {
    if (this.#state !== 'pulling') return false;
    const step = this.#stepCount++;
    if (step < this.#freeSteps) return true;
    if (step > 0 && this.#isOutOfTime()) {
      this.fillSoon();
      return false;
    }
    const room = this.#room;
    return count < room.count && (bytes < room.bytes || count < room.minCount);
  }

  take(tasks: TaskRange): void {
    if (this.#state === 'pulling') this.run.pulled(tasks);
    this.#measureRoom();
  }

  /** These tasks are submitted at the end of the round. */
  queue(tasks: TaskRange): void {
    this.#unsubmittedCount += tasks.count;
    appendRange(this.#unsubmitted, tasks);
  }

  /** What an async source gives in one turn of the event loop is submitted together. */
  readonly wake = (): void => {
    if (!this.#isScheduled) this.#pullUntil = this.run.clock.now() + PULL_MS;
    this.fillSoon();
    this.#pull(true);
  };

  /** With `hasArrived`, the source holds an answer already, which is taken even if there is no room. */
  #pull(hasArrived = false): void {
    const { source } = this.run.plan;
    this.#isFilling = true;
    this.#stepCount = 0;
    this.#freeSteps = hasArrived ? 1 : 0;
    this.#measureRoom();
    try {
      if (!source.pull(this) || this.run.pending.pulledCount === source.total) this.#finishPulling();
    } catch (error) {
      this.#finishPulling();
      this.run.sourceFailed(error);
    } finally {
      this.#isFilling = false;
    }
  }

  /** Reading the clock costs as much as a quick pull, so it is read less often while pulls are quick. */
  #isOutOfTime(): boolean {
    if (--this.#pullsUntilClock > 0) return false;
    const now = this.run.clock.now();
    const maxStride = this.run.plan.source.items ? 256 : 16;
    this.#stride = now - this.#clockReadAt < PULL_MS / 16 ? Math.min(2 * this.#stride, maxStride) : 1;
    this.#pullsUntilClock = this.#stride;
    this.#clockReadAt = now;
    return now > this.#pullUntil;
  }

  /** The event loop is empty. If the run is waiting for its source, Node would now exit without a result or an error. */
  #checkForSilence(): void {
    if (this.#state !== 'pulling' || !this.run.plan.source.isPending) return;
    const { pulledCount } = this.run.pending;
    // The program's own `beforeExit` listeners get one chance to feed the source.
    if (this.#pulledWhenIdle !== pulledCount) {
      this.#pulledWhenIdle = pulledCount;
      return this.fillSoon();
    }
    this.#finishPulling();
    const message =
      `"tasks" can never give another task or end: after ${pulledCount} of them it is waiting, and nothing else ` +
      'is going on in this program. Make it end, and check that it had not ended before the run began.';
    this.run.sourceFailed(new ReactorError(message));
    this.run.endIfDone();
  }

  #finishPulling(): void {
    if (this.#state === 'pulling') this.#state = 'exhausted';
  }

  #measureRoom(): void {
    const { heldCount, heldBytes } = this.store.backpressure;
    const { pending } = this.run;
    const [room, count] = [this.#room, pending.count + heldCount];
    const demand = this.#lastPosition < Infinity ? 0 : this.#demand - this.#unsubmittedCount;
    room.minCount = this.session.parallelism - count;
    room.count = Math.min(demand, Math.max(this.#maxAhead.count - count, room.minCount));
    room.bytes = this.#maxAhead.bytes - pending.bytes - heldBytes;
  }
}
