import { getIndex, viewOf } from '../../codec/integers.js';
import { decodeThrown } from '../../codec/thrown.js';
import { ActionLoadError, type ReactorError, WorkerStartError } from '../../errors.js';
import { BatchSizer } from '../../executor/batch-sizer.js';
import {
  type Activity,
  type Failure,
  type OutcomeListener,
  quitWhilePaused,
  type RunSpec,
  type Session,
} from '../../executor/executor.js';
import { TaskQueue } from '../../executor/task-queue.js';
import { type EncodedTasks, type EncodedTask, eachTaskOf } from '../../protocol/tasks.js';
import { setImmediate, systemClock } from '../../support/clock.js';
import {
  type HostActivity,
  type HostEvent,
  type HostReport,
  type HostStatus,
  MAX_REMOTE_BYTES,
  RESULT_HEADER,
  tooLarge,
  versionError,
  WIRE_VERSION,
} from '../wire.js';
import { eventFromOldHost } from '../wire-1-thrown.js';
import { HostWatch } from './host-watch.js';
import { type Endpoint, type Mail, Mailbox, type MailListener } from './mailbox.js';

/** A job costs a few round trips to Redis, in which its worker is idle. */
const TARGET_BATCH_MS = 150;
/** A lost host can fail all of a batch, so these are smaller than for local workers. */
const BATCH_LIMITS = { maxTasks: 8192, maxBytes: 256 * 1024 };

const HOST_LOST = {
  kind: 'crash',
  how: 'was on a host that was lost, so the task may or may not have run',
  exitCode: null,
  signal: null,
  thrown: undefined,
  pid: undefined,
} satisfies Failure;

interface RemoteBatch {
  unfinished: TaskQueue;
  finished: number;
  resultBytes: number;
  reportCount: number;
  active?: HostActivity & { at: number };
}

/** The pool, as its sessions see it. */
export interface SessionOwner {
  hosts: HostStatus[];
  hasQuit: boolean;
  closed(session: RemoteSession): void;
}

/** One run on the hosts of a queue: which of its batches are out, and how far they are. */
export class RemoteSession implements Session, MailListener {
  readonly queue = new TaskQueue();
  readonly #sizer = new BatchSizer(BATCH_LIMITS);
  readonly #batches = new Map<string, RemoteBatch>();
  /** Made for the first task, so that a run without any needs no Redis. */
  #mailbox: Mailbox | undefined;
  readonly #hosts: HostWatch;
  readonly #whenAtRest: (() => void)[] = [];
  /** Resolves when `onOutput` can take more. */
  #outputRead: Promise<void> | undefined;
  #isInLine = false;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly name: string,
    private readonly spec: RunSpec,
    private readonly listener: OutcomeListener,
    private readonly owner: SessionOwner,
  ) {
    this.#hosts = new HostWatch(endpoint);
  }

  get parallelism(): number {
    return Math.min(this.spec.quota.limit, Math.max(1, this.#hosts.capacity));
  }

  get demand(): number {
    return this.#sizer.demand(this.queue, this.parallelism);
  }

  submit(groups: readonly EncodedTasks[]): void {
    const fits = ({ start, end }: EncodedTasks): boolean => end - start <= MAX_REMOTE_BYTES;
    const fitting = groups.filter(fits);
    for (const task of eachTaskOf(groups.filter((group) => !fits(group)))) {
      if (fits(task)) fitting.push(task);
      else this.listener.failed(task, tooLarge('task'));
    }
    if (this.#closing || fitting.length === 0) return;
    const { shared, timeoutMs, stopAtAttempt, mayStopSooner, onOutput, warn } = this.spec;
    this.#mailbox ??= new Mailbox(
      this.endpoint,
      {
        action: this.name,
        shared,
        timeoutMs,
        haltFrom: stopAtAttempt,
        mayStopSooner,
        takesOutput: !!onOutput,
      },
      warn,
      this,
    );
    this.queue.add(fitting);
    this.#dispatch();
  }

  holdAfter(position: number): void {
    this.queue.holdAfter(position);
    this.#dispatch();
  }

  actionName(): Promise<string> {
    return Promise.resolve(this.name);
  }

  activity(): Activity[] {
    return [...this.#batches.values()].flatMap(({ active, unfinished }) => {
      const task = unfinished.first;
      if (!active || !task) return [];
      const { at, runningMs, ...worker } = active;
      return [{ ...worker, task, runningMs: runningMs + systemClock.now() - at }];
    });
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
    // Later, since the outcomes that came with the last batch may be the run's last.
    if (isPaused && this.owner.hasQuit)
      setImmediate(() => this.spec.quota.isPaused && this.cannotContinue(quitWhilePaused()));
  }

  close(): Promise<void> {
    this.queue.clear();
    return (this.#closing ??= Promise.resolve(this.#mailbox?.close()).then(() => {
      for (const jobId of this.#batches.keys()) this.#end(jobId);
      this.reviewPause();
      this.owner.closed(this);
    }));
  }

  cannotContinue(error: ReactorError): void {
    this.listener.cannotContinue(error);
  }

  beat(hosts: HostStatus[], claimedCount: number): void {
    this.owner.hosts = hosts;
    const hasWork = !this.spec.quota.isPaused && this.queue.length + this.#batches.size > 0;
    const error = this.#hosts.beat(hosts, hasWork && claimedCount === 0);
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
    if (typeof mail === 'object') return this.#reported(jobId, batch, mail);
    if (mail === 'dropped') this.#hosts.dropped();
    if (mail === 'lost') {
      const failure = { ...HOST_LOST, how: HOST_LOST.how + (this.#mailbox?.server.lossHint ?? '') };
      for (const task of eachTaskOf(batch.unfinished.takeAfter(0))) this.listener.failed(task, failure);
    } else this.#keep(batch, 0);
    this.#end(jobId);
  }

  #reported(jobId: string, batch: RemoteBatch, { version = 1, number, events }: HostReport): void {
    if (version > WIRE_VERSION)
      throw versionError(WIRE_VERSION, version, 'the client cannot read its reports');
    if (number !== batch.reportCount) return;
    batch.reportCount++;
    this.#hosts.reported();
    for (const event of events) this.#apply(jobId, batch, version === 1 ? eventFromOldHost(event) : event);
  }

  #apply(jobId: string, batch: RemoteBatch, event: HostEvent): void {
    switch (event.type) {
      case 'results': {
        const { results, pid } = event;
        const view = viewOf(results);
        batch.resultBytes += results.length;
        for (let at = 0, end; at < results.length; at = end) {
          end = at + view.getUint32(at, true);
          this.listener.succeeded(
            finish(batch, getIndex(view, at + 4)),
            results,
            at + RESULT_HEADER,
            end,
            pid,
          );
        }
        return;
      }
      case 'failed':
        return this.listener.failed(finish(batch, event.index), event.failure);
      case 'notified': {
        const task = batch.unfinished.first;
        return task && this.listener.notified(task, event.message);
      }
      case 'warned':
        return this.spec.warn(event.warning);
      case 'printed':
        this.#outputRead = this.spec.onOutput?.(event.text, event.source) ?? this.#outputRead;
        return;
      case 'timed':
        return this.listener.timed?.(event.index, event.durationMs);
      case 'active':
        batch.active = { ...event.activity, at: systemClock.now() };
        return;
      case 'kept':
        this.#sizer.observe(1, 1, 0);
        return this.#keep(batch, event.count);
      case 'broke': {
        const Broken = event.isLoadError ? ActionLoadError : WorkerStartError;
        return this.cannotContinue(
          new Broken(event.message, event.thrown && { cause: decodeThrown(event.thrown) }),
        );
      }
      case 'ended':
        this.#sizer.observe(batch.finished, event.elapsedMs / TARGET_BATCH_MS, batch.resultBytes);
        this.#keep(batch, batch.finished);
        return this.#end(jobId);
      default:
        throw new WorkerStartError(
          `A host sent an event that version ${WIRE_VERSION} of the wire does not have.`,
        );
    }
  }

  #keep(batch: RemoteBatch, count: number): void {
    const unstarted = batch.unfinished.takeAfter(Math.max(0, count - batch.finished));
    if (!this.#closing) this.queue.add(unstarted);
  }

  #end(jobId: string): void {
    this.#batches.delete(jobId);
    this.#mailbox?.forget(jobId);
    this.spec.quota.release();
    this.reviewPause();
  }

  /** One batch for each worker, and one waiting behind it in Redis. */
  get #canSend(): boolean {
    return this.queue.available > 0 && this.#batches.size < 2 * this.#hosts.capacity;
  }

  #dispatch(): void {
    if (this.#isInLine || !this.#canSend) return;
    this.#isInLine = true;
    this.spec.quota.request(() => {
      this.#isInLine = false;
      if (!this.#canSend || !this.#mailbox) return this.spec.quota.release();
      const groups = this.#sizer.take(this.queue, this.parallelism);
      let jobId: string;
      try {
        jobId = this.#mailbox.send(groups, this.#hosts.version);
      } catch (error) {
        this.cannotContinue(error as ReactorError);
        return this.spec.quota.release();
      }
      const unfinished = new TaskQueue().add(groups);
      this.#batches.set(jobId, { unfinished, finished: 0, resultBytes: 0, reportCount: 0 });
      this.#dispatch();
    });
  }
}

function finish(batch: RemoteBatch, index: number): EncodedTask {
  const task = batch.unfinished.shift(index);
  if (!task) throw new WorkerStartError(`A host reported task ${index} out of order.`);
  batch.finished++;
  return task;
}
