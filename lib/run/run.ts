import { onAbort } from '../abort.js';
import type { Clock } from '../clock.js';
import { ReactorError } from '../errors.js';
import type { Activity, Executor, Failure, OutcomeListener, Session } from '../pool/executor.js';
import { toTaskError, unclonable } from '../pool/task-error.js';
import { readValue } from '../protocol/read-value.js';
import { attemptOf } from '../protocol/tasks.js';
import { Callbacks } from './callbacks.js';
import type { Checkpoint } from './checkpoint/checkpoint.js';
import { Feeder, type Intake } from './feeder.js';
import { type Notes, Packer, type RunTicket } from './packer.js';
import type { Plan } from './plan.js';
import { Retries } from './retries.js';
import { READER_LEFT, type Sink } from './sink.js';
import { Tally } from './tally.js';

/** One job, from its first pull until every task has an outcome or something stops it. */
export class Run implements OutcomeListener<Notes>, Intake {
  readonly tally: Tally;
  /** The first reason for stopping wins. */
  #stop: { reason: unknown } | undefined;
  /** A failure of the source, which waits until the tasks before it are done. */
  #sourceFailure: { reason: unknown } | undefined;
  #checkpoint: Checkpoint | undefined;
  #finish!: () => void;
  #closing: Promise<void> | undefined;
  readonly #session: Session<Notes>;
  readonly #packer: Packer;
  readonly #feeder: Feeder;
  readonly #retries: Retries;
  readonly #callbacks: Callbacks;

  constructor(
    private readonly plan: Plan,
    executor: Executor,
    private readonly sink: Sink,
    private readonly clock: Clock,
  ) {
    this.tally = new Tally(plan.source.total, clock);
    this.#callbacks = new Callbacks(plan, this.tally, clock, (error) => this.#fail(error));
    this.#session = executor.open(plan.work, this);
    this.#packer = new Packer(plan.source.items);
    this.#feeder = new Feeder(plan.source, this.#packer, this.#session, sink, clock, this);
    this.#retries = new Retries(plan.retryDelayMs, clock, (tickets) => this.#session.submit(tickets));
  }

  /** Settles once nothing of the run is left. */
  async execute(): Promise<void> {
    const { signal, source, checkpoint } = this.plan;
    const finished = new Promise<void>((resolve) => (this.#finish = resolve));
    const stopListening = signal && onAbort(signal, () => this.#fail(signal.reason));
    if (signal?.aborted) this.stop(signal.reason);
    if (checkpoint !== undefined && !this.#stop) await this.#openCheckpoint(checkpoint, finished);
    if (!this.#stop) {
      this.#feeder.state = 'pulling';
      this.#callbacks.startTicking();
      this.#feeder.fill();
    }
    await finished;

    const note = (reason: unknown): void => {
      if (!this.#stop || this.#stop.reason === READER_LEFT) this.#stop = { reason };
    };
    await Promise.all([this.#closing, source.close().catch(note)]);
    await this.#checkpoint?.close().catch(note);
    await this.#callbacks.finish();
    stopListening?.();
    if (this.#stop) throw this.#stop.reason;
  }

  /** Gives false, and does nothing, if the run is ending already. */
  stop(reason: unknown): boolean {
    if (this.#feeder.state === 'stopped') return false;
    this.#fail(reason);
    return true;
  }

  refillSoon(): void {
    this.#feeder.fillSoon();
  }

  activity(): (Omit<Activity, 'task'> & { index: number; task: unknown })[] {
    return this.#session
      .activity()
      .map(({ task, ...worker }) => ({ ...worker, index: task.index, task: this.#packer.taskOf(task) }));
  }

  succeeded(ticket: RunTicket, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    let value: unknown;
    try {
      value = readValue(bytes, start);
    } catch (error) {
      return this.failed(ticket, unclonable('result', error, pid));
    }
    this.#checkpoint?.record(ticket, bytes, start, end);
    this.#fulfil(ticket, value, end - start);
  }

  failed(ticket: RunTicket, failure: Failure): void {
    const { retries, site, stopOnError } = this.plan;
    // A task that could not be captured has no record.
    const attempts = ticket.end === 0 ? 1 : attemptOf(ticket);
    if (attempts <= retries && failure.kind !== 'unclonable') {
      if (!this.#stop) this.#retries.add(ticket);
      return;
    }
    const error = site.stamp(toTaskError(failure, ticket.index, this.#packer.taskOf(ticket), attempts));
    this.tally.fail(error);
    this.#settle(ticket, false, error, 1024 + (('thrown' in failure && failure.thrown?.length) || 0));
    this.#callbacks.taskFailed(error);
    if (stopOnError) this.stop(error);
  }

  notified(ticket: RunTicket, message: Buffer): void {
    this.#callbacks.notified(message, ticket.index);
  }

  progressed(): void {
    this.#checkpoint?.flush();
    this.#retries.flush();
    this.#feeder.fill();
  }

  broke(error: ReactorError): void {
    this.stop(this.plan.site.stamp(error));
  }

  intercept(ticket: RunTicket): boolean {
    try {
      const recorded = this.#checkpoint?.restore(ticket, this.#packer.taskOf(ticket));
      if (!recorded) return false;
      this.#fulfil(ticket, recorded.value, recorded.size);
      this.tally.restored++;
    } catch (error) {
      this.broke(error as ReactorError);
    }
    return true;
  }

  unclonable(ticket: RunTicket, error: unknown): void {
    this.failed(ticket, unclonable('task', error));
  }

  sourceFailed(reason: unknown): void {
    if (this.sink.isStreaming) this.#sourceFailure = { reason };
    else this.stop(reason);
  }

  pulled(): void {
    const { state } = this.#feeder;
    const { count, openCount } = this.#packer;
    if (state === 'exhausted' && !this.#sourceFailure) this.tally.total = count;
    if (state === 'exhausted' && openCount === 0) {
      this.#stop ??= this.#sourceFailure;
      this.#end();
    }
    this.sink.flush();
  }

  #fulfil(ticket: RunTicket, value: unknown, size: number): void {
    this.tally.succeeded++;
    this.#settle(ticket, true, value, size);
  }

  #settle(ticket: RunTicket, isFulfilled: boolean, value: unknown, size: number): void {
    const { index, position, start, end } = ticket;
    const task = this.#packer.taskOf(ticket);
    this.#packer.release(ticket);
    this.sink.accept({ index, position, task, isFulfilled, value, weight: end - start + size });
  }

  #fail(reason: unknown): void {
    this.#stop ??= { reason };
    this.#callbacks.mute();
    this.#end();
  }

  #end(): void {
    if (this.#feeder.state === 'stopped') return;
    this.#feeder.state = 'stopped';
    this.#retries.cancel();
    this.#callbacks.stopTicking();
    this.#closing = this.#session.close();
    this.#finish();
  }

  async #openCheckpoint(path: string, stopped: Promise<void>): Promise<void> {
    const { work, source } = this.plan;
    try {
      const { openCheckpoint } = await import('./checkpoint/open.js');
      if (this.#stop) return;
      this.#checkpoint = await openCheckpoint({
        path,
        work,
        items: source.items,
        actionName: () => Promise.race([this.#session.actionName(), stopped.then(() => undefined)]),
        onError: (error) => this.broke(error),
      });
      if (!source.isPartial) this.tally.restorable = this.#checkpoint?.recordCount ?? 0;
    } catch (error) {
      this.stop(error instanceof ReactorError ? this.plan.site.stamp(error) : error);
    }
  }
}
