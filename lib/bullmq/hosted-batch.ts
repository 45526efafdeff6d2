import { hostname } from 'node:os';
import { ActionLoadError, type ReactorError } from '../errors.js';
import type { Dispatcher } from '../pool/dispatcher.js';
import type { Failure, OutcomeListener } from '../pool/executor.js';
import { Job } from '../pool/job.js';
import { Quota } from '../pool/quota.js';
import type { Scope } from '../pool/scope.js';
import { activityOf } from '../pool/session.js';
import type { Worker } from '../pool/worker.js';
import type { Span } from '../protocol/span.js';
import { haltsBatch, type Task } from '../protocol/tasks.js';
import { encodeThrown } from '../protocol/thrown.js';
import type { Reporter } from './reporter.js';
import { type HostEvent, MAX_REMOTE_BYTES, type RunTerms, tooLarge } from './wire.js';

export const HOST_NAME = `${hostname()}:${process.pid}`;

const REPORT_MS = 40;
/** A batch that has run this long, or has given this much, hands back what it has not started. */
const BUDGET_MS = 400;
const MAX_RESULT_BYTES = 4 * 1024 * 1024;

export function brokeEvent(error: ReactorError): HostEvent {
  const thrown = error.cause === undefined ? undefined : encodeThrown(error.cause);
  const message = `On the host ${HOST_NAME}: ${error.message}`;
  return { type: 'broke', isLoadError: error instanceof ActionLoadError, message, thrown };
}

/** One BullMQ job on a host: runs its tasks on the host's pool, one at a time and in order, and reports them. */
export class HostedBatch implements OutcomeListener {
  readonly #job: Job;
  #finished = 0;
  #resultBytes = 0;
  #keptCount: number;
  #firstSeenAt = Infinity;
  #shownIndex: number | undefined;
  #isAbandoned = false;
  #fenceAt = -Infinity;
  #cancelFence: (() => void) | undefined;
  #wake: (() => void) | undefined;

  constructor(
    private readonly dispatcher: Dispatcher,
    scope: Scope,
    terms: RunTerms,
    private readonly tasks: Span,
    private readonly reporter: Reporter,
  ) {
    this.#job = new Job(
      scope,
      { timeoutMs: terms.timeoutMs, haltFrom: terms.haltFrom, quota: new Quota(1) },
      this,
    );
    this.#keptCount = tasks.count;
  }

  /** Resolves once no task of it runs, and its last report is delivered or cannot be. */
  async execute(): Promise<void> {
    const { dispatcher } = this;
    const job = this.#job;
    const startedAt = dispatcher.clock.now();
    const abandoned = new Promise<void>((resolve) => (this.#wake = resolve));
    const stopTicking = dispatcher.clock.every(REPORT_MS, () => this.#tick());
    dispatcher.jobs.add(job);
    dispatcher.submit(job, [this.tasks]);
    await dispatcher.until(() => job.turns === 0 && job.queue.length === 0);
    stopTicking();
    dispatcher.cancel(job);
    // A killed task has no outcome and must not be handed back, so an abandoned batch ends by being lost.
    if (!this.#isAbandoned) {
      this.reporter.add({ type: 'ended', elapsedMs: dispatcher.clock.now() - startedAt });
      await Promise.race([this.reporter.flush(), abandoned]);
    }
    this.#isAbandoned = true;
    this.#cancelFence?.();
  }

  /** Kills its task at that time, unless it hears of a later one: the client may then give the task to another host. */
  holdUntil(time: number): void {
    // An answer that was held up by an outage makes the lock look shorter than it is.
    if (time <= this.#fenceAt || this.#isAbandoned) return;
    const { clock } = this.dispatcher;
    this.#fenceAt = time;
    this.#cancelFence?.();
    this.#cancelFence = clock.after(time - clock.now(), () => this.abandon());
  }

  /** Lets what is running finish, and hands back the rest. */
  recall(): void {
    this.#job.stop();
    this.dispatcher.changed();
  }

  /** The run has stopped. */
  cancel(): void {
    this.dispatcher.cancel(this.#job);
  }

  succeeded(task: Task, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    if (end - start > MAX_REMOTE_BYTES) return this.failed(task, tooLarge('result', pid));
    this.#finished++;
    this.reporter.addResult(task.index, bytes, start, end, pid);
    if ((this.#resultBytes += end - start) > MAX_RESULT_BYTES) this.#job.stop();
  }

  failed(task: Task, failure: Failure): void {
    this.#finished++;
    this.reporter.add({ type: 'failed', index: task.index, failure });
    if (haltsBatch(task, failure.kind, this.#job.terms.haltFrom)) this.#stopRun();
  }

  notified(_task: Task, message: Buffer): void {
    this.reporter.add({ type: 'notified', message });
    this.#flush();
  }

  broke(error: ReactorError): void {
    this.reporter.add(brokeEvent(error));
    this.#stopRun();
  }

  progressed(): void {
    // All its tasks were submitted at the start.
  }

  #stopRun(): void {
    this.reporter.stopsRun = true;
    this.cancel();
    this.#flush();
  }

  #tick(): void {
    const now = this.dispatcher.clock.now();
    const [activity] = activityOf(this.dispatcher, this.#job);
    if (activity) this.#firstSeenAt = Math.min(this.#firstSeenAt, now);
    if (activity && activity.task.index !== this.#shownIndex) {
      const { task, ...worker } = activity;
      this.#shownIndex = task.index;
      this.reporter.add({ type: 'active', activity: { ...worker, host: HOST_NAME } });
    }
    if (now - this.#firstSeenAt > BUDGET_MS) this.recall();
    const state = this.#worker()?.state;
    if (this.#job.isStopped && state?.kind === 'running') {
      const count = this.#finished + state.batch.unfinishedCount;
      if (count < this.#keptCount) this.reporter.add({ type: 'kept', count: (this.#keptCount = count) });
    }
    this.#flush();
  }

  #flush(): void {
    if (!this.#isAbandoned) void this.reporter.flush().then((isDelivered) => isDelivered || this.abandon());
  }

  /** The batch is no longer this host's. */
  abandon(): void {
    if (this.#isAbandoned) return;
    this.#isAbandoned = true;
    this.#job.stop();
    this.#worker()?.kill('dismissed');
    this.cancel();
    this.#wake?.();
  }

  #worker(): Worker | undefined {
    return this.dispatcher.roster.filter(({ state }) => state.job === this.#job)[0];
  }
}
