import { getIndex, viewOf } from '../../codec/integers.js';
import { decodeThrown } from '../../codec/thrown.js';
import { ActionLoadError, type ReactorError, WorkerStartError } from '../../errors.js';
import { BatchSizer } from '../../executor/batch-sizer.js';
import type { Activity, Failure, OutcomeListener, Session, RunSpec } from '../../executor/executor.js';
import { TaskQueue } from '../../executor/task-queue.js';
import { bytesOf, type EncodedTasks, type EncodedTask, eachTaskOf } from '../../protocol/tasks.js';
import { systemClock } from '../../support/clock.js';
import {
  type HostActivity,
  type HostEvent,
  type HostReport,
  type HostStatus,
  MAX_REMOTE_BYTES,
  PRESENCE_MS,
  tooLarge,
} from '../wire.js';
import { type Endpoint, Mailbox, type MailListener } from './mailbox.js';

/** A job costs a few round trips to Redis, in which its worker is idle. */
const TARGET_BATCH_MS = 150;

const HOST_LOST: Failure = {
  kind: 'crash',
  how: 'was on a host that was lost, so the task may or may not have run',
  exitCode: null,
  signal: null,
  thrown: undefined,
  pid: undefined,
};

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
  closed(session: RemoteSession): void;
}

/** One run on the hosts of a queue: which of its batches are out, and how far they are. */
export class RemoteSession implements Session, MailListener {
  readonly queue = new TaskQueue();
  readonly #sizer = new BatchSizer(TARGET_BATCH_MS);
  readonly #batches = new Map<string, RemoteBatch>();
  /** Made for the first task, so that a run without any needs no Redis. */
  #mailbox: Mailbox | undefined;
  #capacity = 0;
  #hasSeenHost = false;
  #hostlessSince: number | undefined;
  #isInLine = false;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly name: string,
    private readonly spec: RunSpec,
    private readonly listener: OutcomeListener,
    private readonly owner: SessionOwner,
  ) {}

  get parallelism(): number {
    return Math.min(this.spec.quota.limit, Math.max(1, this.#capacity));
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
    const { shared, timeoutMs, stopAtAttempt } = this.spec;
    this.#mailbox ??= new Mailbox(
      this.endpoint,
      { action: this.name, shared, timeoutMs, haltFrom: stopAtAttempt },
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
    return Promise.resolve();
  }

  resume(): void {}

  close(): Promise<void> {
    this.queue.clear();
    return (this.#closing ??= Promise.resolve(this.#mailbox?.close()).then(() => {
      for (const jobId of this.#batches.keys()) this.#end(jobId);
      this.owner.closed(this);
    }));
  }

  cannotContinue(error: ReactorError): void {
    this.listener.cannotContinue(error);
  }

  beat(hosts: HostStatus[], claimedCount: number): void {
    this.owner.hosts = hosts;
    this.#capacity = hosts.reduce((sum, { size }) => sum + size, 0);
    this.#hasSeenHost ||= hosts.length > 0;
    const now = systemClock.now();
    const isWaiting = hosts.length === 0 && claimedCount === 0 && this.queue.length + this.#batches.size > 0;
    this.#hostlessSince = isWaiting ? (this.#hostlessSince ?? now) : undefined;
    // After an outage, the hosts need a moment to show themselves again.
    const limitMs = Math.max(this.endpoint.startTimeoutMs, this.#hasSeenHost ? PRESENCE_MS / 2 : 0);
    if (now - (this.#hostlessSince ?? now) >= limitMs) {
      const message = `No host has served the queue "${this.endpoint.queue}" for ${limitMs} ms, though Redis answers.`;
      this.cannotContinue(
        new WorkerStartError(`${message} Run startHost with the same "connection" and "queue".`),
      );
    }
    this.caughtUp();
  }

  caughtUp(): void {
    this.#dispatch();
    this.listener.progressed();
  }

  received(jobId: string, mail: HostReport | 'lost' | 'dropped'): void {
    const batch = this.#batches.get(jobId);
    if (!batch) return;
    if (mail === 'lost') {
      for (const task of eachTaskOf(batch.unfinished.takeAfter(0))) this.listener.failed(task, HOST_LOST);
      this.#end(jobId);
    } else if (mail === 'dropped') {
      this.#keep(batch, 0);
      this.#end(jobId);
    } else if (mail.number === batch.reportCount) {
      batch.reportCount++;
      for (const event of mail.events) this.#apply(jobId, batch, event);
    }
  }

  #apply(jobId: string, batch: RemoteBatch, event: HostEvent): void {
    switch (event.type) {
      case 'results': {
        const { results, pid } = event;
        const view = viewOf(results);
        batch.resultBytes += results.length;
        for (let at = 0, end; at < results.length; at = end) {
          end = at + view.getUint32(at, true);
          this.listener.succeeded(finish(batch, getIndex(view, at + 4)), results, at + 12, end, pid);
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
      case 'active':
        batch.active = { ...event.activity, at: systemClock.now() };
        return;
      case 'kept':
        this.#sizer.observe(1, TARGET_BATCH_MS, 0);
        return this.#keep(batch, event.count);
      case 'broke': {
        const Broken = event.isLoadError ? ActionLoadError : WorkerStartError;
        return this.cannotContinue(
          new Broken(event.message, event.thrown && { cause: decodeThrown(event.thrown) }),
        );
      }
      case 'ended':
        this.#sizer.observe(batch.finished, event.elapsedMs, batch.resultBytes);
        this.#keep(batch, batch.finished);
        return this.#end(jobId);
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
  }

  /** One batch for each worker, and one waiting behind it in Redis. */
  get #canSend(): boolean {
    return this.queue.available > 0 && this.#batches.size < 2 * this.#capacity;
  }

  #dispatch(): void {
    if (this.#isInLine || !this.#canSend) return;
    this.#isInLine = true;
    this.spec.quota.request(() => {
      this.#isInLine = false;
      if (!this.#canSend || !this.#mailbox) return this.spec.quota.release();
      const groups = this.#sizer.take(this.queue, this.parallelism);
      const jobId = this.#mailbox.send(Buffer.concat(bytesOf(groups)));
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
