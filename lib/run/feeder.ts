import { ReactorError } from '../errors.js';
import type { Session } from '../executor/executor.js';
import { unclonable } from '../executor/task-error.js';
import { copyOf, eachTaskOf, type EncodedTask, type EncodedTasks } from '../protocol/tasks.js';
import { setImmediate } from '../support/clock.js';
import { onProgramEnd } from '../support/program-end.js';
import type { Ledger, LedgerOwner } from './ledger.js';
import { END, PENDING, SKIPPED } from './source.js';

/** The least look-ahead. On BullMQ each worker has several long batches out, which would shrink with fewer tasks. */
const MIN_AHEAD_PER_WORKER = 500;
/** After pulling for this long, the feeder gives the event loop a turn. */
const PULL_MS = 4;

/** A run, as its feeder sees it. */
export interface FeederOwner extends LedgerOwner {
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
  /** Set by `stopAfter`. */
  #lastPosition = Infinity;
  /** What the session asked for when this round began. The round goes on while an async source answers. */
  #demand = 0;
  readonly #unsubmitted: EncodedTasks[] = [];
  #unsubmittedCount = 0;
  #stopListening: (() => void) | undefined;
  /** How many tasks had been pulled when the program last had nothing left to do. */
  #pulledWhenIdle = -1;

  constructor(
    private readonly run: FeederOwner,
    private readonly session: Session,
    private readonly ledger: Ledger,
  ) {}

  /** Whether the source has given all that it will. */
  get isExhausted(): boolean {
    return this.#state === 'exhausted';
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
    if (this.#isFilling || this.#state === 'stopped') return;
    const { session } = this;
    const held = this.ledger.backpressure;
    this.#pullUntil = this.run.clock.now() + PULL_MS;
    const { count, bytes } = held.lookAhead(session.parallelism);
    this.#maxAhead = { count: Math.max(count, MIN_AHEAD_PER_WORKER * session.parallelism), bytes };
    this.#demand = session.demand;
    this.run.plan.inCallerContext(() => this.#pull());
    if (this.run.isStopped) return;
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

  /** An async source has answered. What it gives in one turn of the event loop is submitted together. */
  readonly #wake = (): void => {
    if (!this.#isScheduled) this.#pullUntil = this.run.clock.now() + PULL_MS;
    this.fillSoon();
    this.#pull(true);
  };

  /** With `hasArrived`, the source holds an answer already, which is taken even if there is no room. */
  #pull(hasArrived = false): void {
    const { source } = this.run.plan;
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
      if (this.run.pending.pulledCount === source.total) this.#finishPulling();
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

  #hasRoom(): boolean {
    if (this.#unsubmittedCount >= this.#demand || this.#lastPosition < Infinity) return false;
    const { heldCount, heldBytes } = this.ledger.backpressure;
    const count = this.run.pending.count + heldCount;
    if (count < this.#maxAhead.count && this.run.pending.bytes + heldBytes < this.#maxAhead.bytes)
      return true;
    // However large the tasks, every worker gets one.
    return count < this.session.parallelism;
  }

  #capture(value: unknown): void {
    const { pending, plan } = this.run;
    let task: EncodedTask;
    try {
      task = pending.add(plan.source.index, value);
    } catch (error) {
      task = pending.addUnclonable(plan.source.index, value);
      if (this.#needsRunning(task, value)) this.run.failed(task, unclonable('task', error));
      return;
    }
    if (this.#needsRunning(task, value)) this.#queue(task);
  }

  #takeRecords(records: EncodedTasks): void {
    this.run.pending.addRecords(records);
    if (!this.ledger.mayRestore()) return this.#queue(records);
    for (const task of eachTaskOf([records]))
      if (this.#state === 'pulling' && this.#needsRunning(task, undefined)) this.#queue(task);
  }

  /** Gives false if the checkpoint has the task, or if asking it has ended the run. */
  #needsRunning(task: EncodedTask, value: unknown): boolean {
    try {
      return !this.ledger.restore(task, value);
    } catch (error) {
      this.run.cannotContinue(error);
      return false;
    }
  }

  /** Tasks that lie back to back are joined, so that the session needs no object for each. */
  #queue(tasks: Readonly<EncodedTasks>): void {
    this.#unsubmittedCount += tasks.count;
    const last = this.#unsubmitted.at(-1);
    const follows =
      last?.bytes === tasks.bytes &&
      last.end === tasks.start &&
      last.position + last.count === tasks.position;
    if (!follows) return void this.#unsubmitted.push(copyOf(tasks));
    last.end = tasks.end;
    last.count += tasks.count;
  }
}
