import { decodeThrown } from '../../codec/thrown.js';
import { ActionLoadError, type ReactorError, WorkerStartError } from '../../errors.js';
import { BatchSizer } from '../../executor/batch-sizer.js';
import {
  type Activity,
  type Failure,
  type Hindrance,
  type OutcomeListener,
  quitWhilePaused,
  type RunSpec,
  type Session,
} from '../../executor/executor.js';
import type { TaskQueue } from '../../executor/task-queue.js';
import type { Warning } from '../../protocol/messages.js';
import { type EncodedTasks, type EncodedTask, eachTaskOf } from '../../protocol/tasks.js';
import { setImmediate } from '../../support/clock.js';
import { dialectOf } from '../dialects/index.js';
import {
  BATCH_MS,
  eachResultOf,
  type HostError,
  type HostEvent,
  type HostReport,
  type HostStatus,
  lostWithHost,
  MAX_REMOTE_BYTES,
  type RemoteRunSpec,
  tooLarge,
  versionError,
  WIRE_VERSION,
} from '../wire.js';
import { HostWatch } from './host-watch.js';
import type { Mail } from './inbox.js';
import { type Endpoint, Mailbox, type MailListener, type QueueState } from './mailbox.js';
import { RemoteBatch } from './remote-batch.js';
import { type Loss, WaitingTasks } from './waiting-tasks.js';

/** A lost host can fail all of a batch, so these are smaller than for local workers. */
const BATCH_LIMITS = { maxTasks: 8192, maxBytes: 256 * 1024 };
/** The client and Redis pay for each batch and report, so batches grow with the fleet, which keeps their rate down. */
const BATCH_MS_PER_WORKER = 8;
const MAX_BATCH_MS = 1000;

export interface SessionSettings extends Endpoint {
  lostHostRetries: number;
}

/** The pool, as its sessions see it. */
export interface SessionOwner {
  hosts: HostStatus[];
  hasQuit: boolean;
  closed(session: RemoteSession): void;
}

/** One run on the hosts of a queue: which of its batches are out, and how far they are. */
export class RemoteSession implements Session, MailListener {
  readonly #waiting: WaitingTasks;
  readonly #remoteSpec: RemoteRunSpec;
  readonly #sizer = new BatchSizer(BATCH_LIMITS);
  readonly #batches = new Map<string, RemoteBatch>();
  /** Made for the first task, so that a run without any needs no Redis. */
  #mailbox: Mailbox | undefined;
  readonly #hosts: HostWatch;
  readonly #whenAtRest: (() => void)[] = [];
  /** Resolves when `onOutput` can take more. */
  #outputRead: Promise<void> | undefined;
  /** Warnings about hosts that have declined. They wait until another host runs a task, since the run may yet fail with the same error. */
  readonly #heldWarnings: Warning[] = [];
  /** How many batches hosts held at the last beat. It is undefined before the first, when nothing can be sent yet. */
  #claimedCount: number | undefined;
  #hasStartedTask = false;
  #isInLine = false;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly settings: SessionSettings,
    private readonly name: string,
    private readonly spec: RunSpec,
    private readonly listener: OutcomeListener,
    private readonly owner: SessionOwner,
  ) {
    const { shared, timeoutMs, stopAtAttempt, mayStopSooner, onOutput, formats } = spec;
    const { lostHostRetries } = settings;
    this.#remoteSpec = {
      action: name,
      shared,
      timeoutMs,
      // A host cannot tell how many of a task's attempts were `lostHostRetries`, so it has to assume that all were used.
      haltFrom: stopAtAttempt + lostHostRetries,
      mayStopSooner: mayStopSooner || (lostHostRetries > 0 && stopAtAttempt !== Infinity),
      takesOutput: !!onOutput,
      formats,
    };
    this.#hosts = new HostWatch(settings, this.#remoteSpec);
    this.#waiting = new WaitingTasks(lostHostRetries);
  }

  get parallelism(): number {
    return Math.min(this.spec.quota.limit, Math.max(1, this.#hosts.capacity));
  }

  get demand(): number {
    return this.#sizer.demand(this.#waiting.ordinary, this.parallelism);
  }

  /** How many tasks have been handed over, and are not known to be with a host. */
  get backlogCount(): number {
    return this.#waiting.length + (this.#claimedCount ? 0 : this.#sentCount);
  }

  get unfinishedCount(): number {
    if (this.#closing || this.spec.quota.isPaused) return 0;
    return (this.spec.unpulledCount() ?? 0) + this.#waiting.length + this.#sentCount;
  }

  submit(groups: readonly EncodedTasks[]): void {
    const fits = ({ start, end }: EncodedTasks): boolean => end - start <= MAX_REMOTE_BYTES;
    const fitting = groups.filter(fits);
    for (const task of eachTaskOf(groups.filter((group) => !fits(group)))) {
      if (fits(task)) fitting.push(task);
      else this.listener.failed(task, tooLarge('task'));
    }
    if (this.#closing || fitting.length === 0) return;
    this.#mailbox ??= new Mailbox(this.settings, this.#remoteSpec, this.spec.warn, this);
    this.#waiting.add(fitting);
    this.#dispatch();
  }

  holdAfter(position: number): void {
    this.#waiting.ordinary.holdAfter(position);
    this.#dispatch();
  }

  actionName(): Promise<string> {
    return Promise.resolve(this.name);
  }

  activity(): Activity[] {
    return [...this.#batches.values()].flatMap(({ activity }) => activity ?? []);
  }

  hindrance(): Hindrance | undefined {
    return this.#claimedCount && !this.#hasStartedTask ? { kind: 'loading' } : undefined;
  }

  pause(): Promise<void> {
    return new Promise((resolve) => {
      this.#whenAtRest.push(resolve);
      this.#mailbox?.recall();
      this.reviewPause();
    });
  }

  resume(): void {
    this.reviewPause();
  }

  /** Lets the callers of `pause` go on if they can. A quitting pool waits for its runs, and a paused one would never end. */
  reviewPause(): void {
    const { isPaused } = this.spec.quota;
    if (isPaused && this.#batches.size > 0) return;
    for (const resolve of this.#whenAtRest.splice(0)) resolve();
    // The outcomes that came with the last batch may complete the run, so they get their turn before it is failed.
    if (isPaused && this.owner.hasQuit)
      setImmediate(() => this.spec.quota.isPaused && this.cannotContinue(quitWhilePaused()));
  }

  close(): Promise<void> {
    this.#waiting.clear();
    return (this.#closing ??= Promise.resolve(this.#mailbox?.close()).then(() => {
      for (const jobId of this.#batches.keys()) this.#end(jobId);
      this.reviewPause();
      this.owner.closed(this);
    }));
  }

  cannotContinue(error: ReactorError): void {
    this.listener.cannotContinue(error);
  }

  beat(state: QueueState): void {
    this.owner.hosts = [...state.hosts.values()];
    this.#claimedCount = state.claimedCount;
    const hasWork = !this.spec.quota.isPaused && this.#waiting.length + this.#batches.size > 0;
    const error = this.#hosts.beat(state, hasWork && state.claimedCount === 0);
    if (error) this.cannotContinue(error);
    this.#dispatch();
    this.listener.progressed();
  }

  caughtUp(): Promise<void> | undefined {
    this.#dispatch();
    this.listener.progressed();
    const outputRead = this.#outputRead;
    this.#outputRead = undefined;
    return outputRead;
  }

  received(jobId: string, mail: Mail): void {
    const batch = this.#batches.get(jobId);
    if (!batch) return;
    if (mail.kind === 'report') return this.#reported(jobId, batch, mail.report);
    if (mail.kind === 'dropped') this.#hosts.dropped();
    if (mail.kind === 'lost') this.#lost(batch, mail.host);
    else this.#takeBack(batch.keep(0));
    this.#end(jobId);
  }

  get #sentCount(): number {
    return [...this.#batches.values()].reduce((sum, batch) => sum + batch.unfinishedCount, 0);
  }

  #lost(batch: RemoteBatch, host: string): void {
    const others = batch.unfinishedCount - 1;
    const how = batch.isSuspect
      ? 'was lost while it ran by itself, after an earlier loss, so the task may be what kills hosts'
      : `was lost${others > 0 ? ` with ${others} more of its batch` : ''}, so the task may or may not have run`;
    const failure = lostWithHost(host, how + (this.#mailbox?.server.lossHint ?? ''));
    for (const task of eachTaskOf(batch.keep(0))) this.#failed(task, failure, 'died');
  }

  #failed(task: EncodedTask, failure: Failure, loss: Loss | undefined): void {
    if (loss) this.#waiting.lost(task, loss);
    this.listener.failed(task, { ...failure, freeAttempts: this.#waiting.freeAttemptsOf(task) });
  }

  #reported(jobId: string, batch: RemoteBatch, { version = 1, number, events }: HostReport): void {
    if (version > WIRE_VERSION)
      throw versionError(WIRE_VERSION, version, 'the client cannot read its reports');
    if (!batch.takesReport(number)) return;
    this.#hosts.reported();
    for (const event of events) this.#apply(jobId, batch, dialectOf(version).readEvent(event));
  }

  #apply(jobId: string, batch: RemoteBatch, event: HostEvent): void {
    switch (event.type) {
      case 'results':
        this.#noteServed();
        for (const [index, start, end] of eachResultOf(event.results)) {
          const task = batch.finish(index, end - start);
          this.#waiting.succeeded(task);
          this.listener.succeeded(task, event.results, start, end, event.pid);
        }
        return;
      case 'failed':
        this.#noteServed();
        return this.#failed(
          batch.finish(event.index, 0),
          event.failure,
          event.isHostLost ? 'closed' : undefined,
        );
      case 'notified':
        return batch.next && this.listener.notified(batch.next, event.message);
      case 'warned':
        return this.spec.warn(event.warning);
      case 'printed':
        this.#outputRead = this.spec.onOutput?.(event.text, event.source) ?? this.#outputRead;
        return;
      case 'timed':
        return this.listener.timed?.(event.index, event.durationMs);
      case 'active':
        this.#noteServed();
        return batch.started(event.activity);
      case 'loaded':
        return this.spec.onVersion(event.code, { pid: event.pid, host: event.host });
      case 'kept':
        this.#sizer.observe(1, 1, 0);
        return this.#takeBack(batch.keep(event.count));
      case 'broke':
        return this.cannotContinue(toError(event));
      case 'declined':
        return this.#declined(event);
      case 'ended':
        if (!batch.isSingle)
          this.#sizer.observe(batch.finishedCount, event.elapsedMs / this.#batchMs, batch.resultBytes);
        this.#takeBack(batch.keep(0));
        return this.#end(jobId);
      default:
        throw new WorkerStartError(
          `A host sent an event that version ${WIRE_VERSION} of the wire does not have.`,
        );
    }
  }

  #declined(event: HostError & { hostId: string }): void {
    if (!this.#hosts.declined(event.hostId, toError(event))) return;
    const message = `A host cannot serve this run, so its tasks go to the others. Mend or close that host. ${event.message}`;
    this.#heldWarnings.push({ cause: `host ${event.hostId}`, message, thrown: event.thrown });
    if (this.#hosts.count === 0) this.#mailbox?.hurry();
  }

  /** Some host has got as far as running a task. */
  #noteServed(): void {
    this.#hasStartedTask = true;
    for (const warning of this.#heldWarnings.splice(0)) this.spec.warn(warning);
  }

  #takeBack(unstarted: EncodedTasks[]): void {
    if (!this.#closing) this.#waiting.add(unstarted);
  }

  #end(jobId: string): void {
    this.#batches.delete(jobId);
    this.#mailbox?.forget(jobId);
    this.spec.quota.release();
    this.reviewPause();
  }

  get #batchMs(): number {
    if (!this.#hosts.dialect.takesLongBatches) return BATCH_MS;
    return Math.max(BATCH_MS, Math.min(BATCH_MS_PER_WORKER * this.parallelism, MAX_BATCH_MS));
  }

  /** Where the next batch would come from, if one can be sent now. */
  get #nextQueue(): TaskQueue | undefined {
    if (this.#claimedCount === undefined) return undefined;
    // One batch for each worker, and one waiting behind it. Without hosts, one waits in the list that scalers watch.
    const limit = 2 * this.#hosts.capacity || this.#claimedCount + 1;
    if (this.#batches.size >= limit) return undefined;
    const { suspects, singles, ordinary } = this.#waiting;
    if (suspects.length > 0) {
      // A host runs one suspect at a time, and more of them would only take up its workers.
      const sentCount = [...this.#batches.values()].filter(({ isSuspect }) => isSuspect).length;
      if (sentCount < (this.#hosts.count || limit)) return suspects;
    }
    return [singles, ordinary].find(({ available }) => available > 0);
  }

  #dispatch(): void {
    if (this.#isInLine || !this.#nextQueue) return;
    this.#isInLine = true;
    this.spec.quota.request(() => {
      this.#isInLine = false;
      const queue = this.#nextQueue;
      if (!queue || !this.#mailbox) return this.spec.quota.release();
      const [isSingle, isSuspect] = [queue !== this.#waiting.ordinary, queue === this.#waiting.suspects];
      const groups = isSingle ? queue.take(1) : this.#sizer.take(queue, this.parallelism);
      try {
        const jobId = this.#mailbox.send(groups, this.#hosts.dialect, { batchMs: this.#batchMs, isSuspect });
        this.#batches.set(jobId, new RemoteBatch(groups, isSingle, isSuspect));
      } catch (error) {
        this.cannotContinue(error as ReactorError);
        return this.spec.quota.release();
      }
      this.#dispatch();
    });
  }
}

function toError({ isLoadError, message, thrown }: HostError): ReactorError {
  const Broken = isLoadError ? ActionLoadError : WorkerStartError;
  return new Broken(message, thrown && { cause: decodeThrown(thrown) });
}
