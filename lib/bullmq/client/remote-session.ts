import { types } from 'node:util';
import type { ReactorError } from '../../errors.js';
import { BatchSizer } from '../../executor/batch-sizer.js';
import {
  type Activity,
  type Bottleneck,
  type OnOutput,
  type OutcomeListener,
  quitWhilePaused,
  type RunSpec,
  type Session,
} from '../../executor/executor.js';
import { definitionOf } from '../../protocol/definition.js';
import { eachTaskOf, sizeOf, type TaskRange } from '../../protocol/tasks.js';
import { setImmediate } from '../../support/clock.js';
import { BATCH_MS, type HostStatus, MAX_REMOTE_BYTES, type RemoteRunSpec, tooLarge } from '../wire.js';
import { HostWatch } from './host-watch.js';
import type { Mail } from './inbox.js';
import { type ClientSettings, Mailbox, type MailListener, type QueueState } from './mailbox.js';
import { RemoteBatch, type RemoteBatchOwner } from './remote-batch.js';
import { type Isolation, WaitingTasks } from './waiting-tasks.js';

/** A lost host can fail all of a batch, so these limits are lower than for local workers. */
const BATCH_LIMITS = { maxTasks: 8192, maxBytes: 256 * 1024 };
/** Each batch and report costs the client and Redis time. So a larger fleet gets longer batches, not more of them. */
const BATCH_MS_PER_WORKER = 8;
const MAX_BATCH_MS = 1000;

/** The pool, as its sessions see it. */
export interface SessionOwner {
  hosts: HostStatus[];
  hasQuit: boolean;
  closed(session: RemoteSession): void;
}

/** One run on the hosts of a queue. It decides when to send a batch, and of which tasks. */
export class RemoteSession implements Session, MailListener, RemoteBatchOwner {
  readonly waiting: WaitingTasks;
  readonly hosts: HostWatch;
  readonly sizer = new BatchSizer(BATCH_LIMITS);
  readonly #remoteSpec: RemoteRunSpec;
  /** Those that have been sent and have not ended, by the id of their job. */
  readonly #batches = new Map<string, RemoteBatch>();
  /** Made for the first task, so that a run without any needs no Redis. */
  #mailbox: Mailbox | undefined;
  /** The callers of `pause` that are still waiting. */
  readonly #whenAtRest: (() => void)[] = [];
  /** Resolves when `onOutput` can take more. */
  #outputRead: Promise<void> | undefined;
  /** How many batches hosts held at the last beat. It is undefined before the first beat, when nothing can be sent yet. */
  #claimedCount: number | undefined;
  #isWaitingForQuota = false;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly settings: ClientSettings,
    names: { action: string; add: string | undefined },
    readonly spec: RunSpec,
    readonly listener: OutcomeListener,
    private readonly owner: SessionOwner,
  ) {
    const { shared, timeoutMs, stopAtAttempt, mayStopSooner, onOutput, formats } = spec;
    const { lostHostRetries } = settings;
    this.#remoteSpec = {
      action: names.action,
      shared,
      timeoutMs,
      // A host cannot tell how many of a task's attempts were `lostHostRetries`, so it has to assume that all were used.
      haltFrom: stopAtAttempt + lostHostRetries,
      mayStopSooner: mayStopSooner || (lostHostRetries > 0 && stopAtAttempt !== Infinity),
      takesOutput: !!onOutput && !spec.divertsOutput,
      formats,
      fold: spec.fold && { add: names.add!, initial: spec.fold.initial },
    };
    const isGenerator = types.isGeneratorFunction(definitionOf(spec.fn)?.original ?? spec.fn);
    this.hosts = new HostWatch(settings, this.#remoteSpec, spec.warn, isGenerator);
    this.waiting = new WaitingTasks(lostHostRetries);
  }

  get parallelism(): number {
    return Math.min(this.spec.quota.limit, Math.max(1, this.hosts.capacity));
  }

  get demand(): number {
    return this.sizer.demand(this.waiting.ordinary, this.parallelism);
  }

  get batchMs(): number {
    if (!this.hosts.adapter.takesLongBatches) return BATCH_MS;
    return Math.max(BATCH_MS, Math.min(BATCH_MS_PER_WORKER * this.parallelism, MAX_BATCH_MS));
  }

  /** How many tasks have been handed over, and are not known to be with a host. */
  get backlogCount(): number {
    return this.waiting.length + (this.#claimedCount ? 0 : this.#sentCount);
  }

  get unfinishedCount(): number {
    if (this.#closing || this.spec.quota.isPaused) return 0;
    return (this.spec.unpulledCount() ?? 0) + this.waiting.length + this.#sentCount;
  }

  submit(ranges: readonly TaskRange[]): void {
    const fits = (tasks: TaskRange): boolean => sizeOf(tasks) <= MAX_REMOTE_BYTES;
    const fitting = ranges.filter(fits);
    for (const task of eachTaskOf(ranges.filter((tasks) => !fits(tasks)))) {
      if (fits(task)) fitting.push(task);
      else this.listener.failed(task, tooLarge('task'));
    }
    if (this.#closing || fitting.length === 0) return;
    this.#mailbox ??= new Mailbox(this.settings, this.#remoteSpec, this.spec.warn, this);
    this.waiting.add(fitting);
    this.#dispatch();
  }

  holdAfter(position: number): void {
    this.waiting.ordinary.holdAfter(position);
    this.#dispatch();
  }

  actionName(): Promise<string> {
    return Promise.resolve(this.#remoteSpec.action);
  }

  activity(): Activity[] {
    return [...this.#batches.values()].flatMap(({ activity }) => activity ?? []);
  }

  bottleneck(): Bottleneck | undefined {
    return this.#claimedCount && !this.hosts.hasStartedTask ? { kind: 'loading' } : undefined;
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

  /**
   * Resolves the calls of `pause` once no batch is out, or the pause is over.
   * It also fails a paused run if the pool is quitting, since `quit` would otherwise wait for that run for ever.
   */
  reviewPause(): void {
    const { isPaused } = this.spec.quota;
    if (isPaused && this.#batches.size > 0) return;
    for (const resolve of this.#whenAtRest.splice(0)) resolve();
    // The outcomes that came with the last batch may complete the run, so they get their turn before it is failed.
    if (isPaused && this.owner.hasQuit)
      setImmediate(() => this.spec.quota.isPaused && this.cannotContinue(quitWhilePaused()));
  }

  close(): Promise<void> {
    this.waiting.close();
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
    const hasWork = !this.spec.quota.isPaused && this.waiting.length + this.#batches.size > 0;
    const error = this.hosts.beat(state, hasWork && state.claimedCount === 0);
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
    if (!batch || (mail.kind === 'report' && !batch.apply(mail.report))) return;
    if (mail.kind === 'dropped') this.hosts.dropped();
    if (mail.kind === 'lost') batch.lose(mail.host, this.#mailbox?.server.lossHint ?? '');
    this.waiting.add(batch.account.handBack());
    this.#end(jobId);
  }

  printed(...output: Parameters<OnOutput>): void {
    this.#outputRead = this.spec.onOutput?.(...output) ?? this.#outputRead;
  }

  get #sentCount(): number {
    return [...this.#batches.values()].reduce((sum, batch) => sum + batch.account.unfinishedCount, 0);
  }

  #end(jobId: string): void {
    this.#batches.delete(jobId);
    this.#mailbox?.forget(jobId);
    this.spec.quota.release();
    this.reviewPause();
  }

  /** Which tasks the next batch would hold, if one can be sent now. */
  get #nextIsolation(): Isolation | undefined {
    if (this.#claimedCount === undefined) return undefined;
    // Each worker gets one batch, and one that waits behind it. Without hosts one batch waits, for autoscalers to see.
    const limit = 2 * this.hosts.capacity || this.#claimedCount + 1;
    if (this.#batches.size >= limit) return undefined;
    if (this.waiting.suspect.length > 0) {
      // A host runs one suspect at a time, so more suspects than hosts would only keep workers waiting.
      const sentCount = [...this.#batches.values()].filter(({ isolation }) => isolation === 'suspect').length;
      if (sentCount < (this.hosts.count || limit)) return 'suspect';
    }
    return (['single', 'ordinary'] as const).find((isolation) => this.waiting[isolation].available > 0);
  }

  #dispatch(): void {
    if (this.#isWaitingForQuota || !this.#nextIsolation) return;
    this.#isWaitingForQuota = true;
    this.spec.quota.request(() => {
      this.#isWaitingForQuota = false;
      const isolation = this.#nextIsolation;
      if (!isolation || !this.#mailbox) return this.spec.quota.release();
      const queue = this.waiting[isolation];
      const ranges = isolation === 'ordinary' ? this.sizer.take(queue, this.parallelism) : queue.take(1);
      if (!this.hosts.adapter.spansFiles) queue.add(ranges.splice(countFromFirstFile(ranges)));
      const hints = { batchMs: this.batchMs, isSuspect: isolation === 'suspect' };
      try {
        const batch = { ranges, columns: this.spec.columns?.() ?? '' };
        const jobId = this.#mailbox.outbox.send(batch, this.hosts.adapter, hints);
        this.#batches.set(jobId, new RemoteBatch(ranges, isolation, this));
      } catch (error) {
        this.cannotContinue(error as ReactorError);
        return this.spec.quota.release();
      }
      this.#dispatch();
    });
  }
}

/** How many of the ranges come before the records of a second file. */
function countFromFirstFile(ranges: readonly TaskRange[]): number {
  const { file, layout } = ranges[0]!.block;
  const count = ranges.findIndex(({ block }) => layout && (block.file !== file || block.layout !== layout));
  return count < 0 ? ranges.length : count;
}
