import { type Clock, setImmediate } from '../clock.js';
import type { Session } from '../pool/executor.js';
import type { Notes, Packer, RunTicket } from './packer.js';
import type { Sink } from './sink.js';
import { END, PENDING, SKIPPED, type Source } from './source.js';

/** How far pulling may run ahead of the reader. */
const MAX_AHEAD_TASKS = 24_000;
/** More would outlive V8's young generation in a stream, and raise its peak memory. */
const STREAM_AHEAD_PER_WORKER = 6000;
const MAX_AHEAD_BYTES = 16 * 1024 * 1024;
/** How long a source may hold the event loop. */
const PULL_MS = 4;

/** The run, as its feeder sees it. */
export interface Intake {
  /** Gives true if the ticket has been dealt with, and is not to run. */
  intercept(ticket: RunTicket): boolean;
  unclonable(ticket: RunTicket, error: unknown): void;
  sourceFailed(error: unknown): void;
  /** A round of pulling is over. */
  pulled(): void;
}

/** Pulls tasks as the session needs them and the look-ahead allows, and hands them over. */
export class Feeder {
  state: 'held' | 'pulling' | 'exhausted' | 'stopped' = 'held';
  #isScheduled = false;
  #isFilling = false;
  #pullUntil = 0;
  #maxAhead = 0;
  /** What is left of the allowance of the round that is waiting for an async source. */
  #allowance = 0;

  constructor(
    private readonly source: Source,
    private readonly packer: Packer,
    private readonly session: Session<Notes>,
    private readonly sink: Sink,
    private readonly clock: Clock,
    private readonly intake: Intake,
  ) {}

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
    if (this.#isFilling || this.state === 'stopped') return;
    const { session, sink } = this;
    this.#pullUntil = this.clock.now() + PULL_MS;
    this.#maxAhead = Math.min(
      MAX_AHEAD_TASKS,
      sink.isStreaming ? STREAM_AHEAD_PER_WORKER * session.width : Infinity,
    );
    this.#allowance = session.demand - this.packer.packedCount;
    this.#pull();
    // Results can outgrow their tasks, so pulling less is not enough to bound them.
    session.holdAfter(
      sink.heldBytes > MAX_AHEAD_BYTES && sink.heldCount >= session.width ? sink.awaitedPosition : Infinity,
    );
    const spans = this.packer.ship();
    if (spans.length > 0) {
      session.submit(spans);
      if (session.demand > 0) this.fillSoon();
    }
    this.intake.pulled();
  }

  /** An async source has answered. What it gives in one turn of the event loop is handed over together. */
  readonly #wake = (): void => {
    if (!this.#isScheduled) this.#pullUntil = this.clock.now() + PULL_MS;
    this.fillSoon();
    this.#pull(true);
  };

  #pull(hasArrived = false): void {
    const { source } = this;
    // Reading the clock costs as much as taking a task from an array.
    const clockEvery = source.items ? 255 : 0;
    this.#isFilling = true;
    try {
      for (let turn = 1; this.state === 'pulling' && (hasArrived || this.#hasRoom()); turn++) {
        hasArrived = false;
        const task = source.pull(this.#wake);
        if (task === PENDING) break;
        if (task === END) this.#finishPulling();
        else if (task !== SKIPPED) this.#capture(task);
        if ((turn & clockEvery) === 0 && this.clock.now() > this.#pullUntil) return this.fillSoon();
      }
      if (this.packer.count === source.total) this.#finishPulling();
    } catch (error) {
      this.#finishPulling();
      this.intake.sourceFailed(error);
    } finally {
      this.#isFilling = false;
    }
  }

  #finishPulling(): void {
    if (this.state === 'pulling') this.state = 'exhausted';
  }

  #hasRoom(): boolean {
    if (this.#allowance <= 0) return false;
    const { openCount, openBytes } = this.packer;
    const count = openCount + this.sink.heldCount;
    if (count < this.#maxAhead && openBytes + this.sink.heldBytes < MAX_AHEAD_BYTES) return true;
    // However large the tasks, every worker gets one.
    return count < this.session.width;
  }

  #capture(task: unknown): void {
    const { packer, source, intake } = this;
    let ticket: RunTicket;
    try {
      ticket = packer.capture(source.index, task);
    } catch (error) {
      return intake.unclonable(packer.refuse(source.index, task), error);
    }
    if (intake.intercept(ticket)) return;
    packer.pack(ticket);
    this.#allowance--;
  }
}
