import { type Clock, setImmediate } from '../clock.js';
import type { Session } from '../pool/executor.js';
import { ByteWriter } from '../protocol/byte-writer.js';
import { valueOf, writeTask } from '../protocol/tasks.js';
import { END, PENDING, SKIPPED, type Source } from './source.js';
import { type Sink, Ticket } from './ticket.js';

/** How far pulling may run ahead of the reader. */
const MAX_AHEAD_TASKS = 24_000;
/** More would outlive V8's young generation in a stream, and raise its peak memory by half. */
const STREAM_AHEAD_PER_WORKER = 3000;
const MAX_AHEAD_BYTES = 16 * 1024 * 1024;
const SLAB_BYTES = 64 * 1024;
/** How long a source may hold the event loop. */
const PULL_MS = 4;

/** The run, as its feeder sees it. */
export interface Intake {
  /** Gives true if the ticket has been dealt with, and is not to run. */
  intercept(ticket: Ticket): boolean;
  unclonable(ticket: Ticket, error: unknown): void;
  sourceFailed(error: unknown): void;
  /** A round of pulling is over. */
  pulled(): void;
}

function isPlain(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const kind: unknown = (Object.getPrototypeOf(value) as object | null)?.constructor ?? Object;
  return (
    kind === Object ||
    kind === Array ||
    kind === Map ||
    kind === Set ||
    kind === Date ||
    ArrayBuffer.isView(value)
  );
}

function ownsBuffer({ start, weight }: Ticket): boolean {
  return weight > SLAB_BYTES && start === 0;
}

/** Pulls tasks as the session needs them and the look-ahead allows, captures them and hands them over. */
export class Feeder {
  /** How many tasks it has pulled, and how many of them have no outcome yet. */
  count = 0;
  openCount = 0;
  state: 'held' | 'pulling' | 'exhausted' | 'stopped' = 'held';
  readonly #out = new ByteWriter(SLAB_BYTES);
  #openBytes = 0;
  #captured: Ticket[] = [];
  #isScheduled = false;
  #isFilling = false;
  #pullUntil = 0;
  #maxAhead = 0;
  /** What is left of the allowance of the round that is waiting for an async source. */
  #allowance = 0;

  constructor(
    private readonly source: Source,
    private readonly session: Session<Ticket>,
    private readonly sink: Sink,
    private readonly clock: Clock,
    private readonly intake: Intake,
  ) {}

  /** The ticket has its outcome. */
  release(ticket: Ticket): void {
    this.openCount--;
    this.#openBytes -= ticket.weight;
    if (ownsBuffer(ticket)) this.#out.recycle(ticket.bytes);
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
    if (this.#isFilling || this.state === 'stopped') return;
    const { session, sink } = this;
    this.#pullUntil = this.clock.now() + PULL_MS;
    this.#maxAhead = Math.min(
      MAX_AHEAD_TASKS,
      sink.isStreaming ? STREAM_AHEAD_PER_WORKER * session.width : Infinity,
    );
    this.#allowance = session.demand - this.#captured.length;
    this.#pull();
    // Results can outgrow their tasks, so pulling less is not enough to bound them.
    session.holdAfter(
      sink.heldBytes > MAX_AHEAD_BYTES && sink.heldCount >= session.width ? sink.awaitedIndex : Infinity,
    );
    if (this.#captured.length > 0) {
      session.submit(this.#captured.splice(0));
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
      if (this.count === source.total) this.#finishPulling();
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
    const count = this.openCount + this.sink.heldCount;
    if (count < this.#maxAhead && this.#openBytes + this.sink.heldBytes < MAX_AHEAD_BYTES) return true;
    // However large the tasks, every worker gets one.
    return count < this.session.width;
  }

  #capture(task: unknown): void {
    const ticket = new Ticket(this.source.index, this.count++, task);
    const out = this.#out;
    this.openCount++;
    try {
      writeTask(out, ticket.index, task);
      ticket.bytes = out.bytes;
      ticket.start = out.start;
      ticket.end = out.end;
      // A generator may fill the same object again. An instance is kept, as its copy would lack its methods.
      if (!this.source.items && isPlain(task)) ticket.task = valueOf(ticket);
    } catch (error) {
      this.sink.expect(ticket);
      return this.intake.unclonable(ticket, error);
    }
    this.#openBytes += ticket.weight = out.length;
    if (ownsBuffer(ticket)) out.detach();
    this.sink.expect(ticket);
    if (this.intake.intercept(ticket)) return;
    this.#captured.push(ticket);
    this.#allowance--;
  }
}
