import { hostname } from 'node:os';
import { encodeThrown } from '../../codec/thrown.js';
import { ActionLoadError, type ReactorError } from '../../errors.js';
import type { Failure, OutcomeListener } from '../../executor/executor.js';
import type { ActionSpec, LocalExecutor, OrderedBatch } from '../../local/index.js';
import type { Warning } from '../../protocol/messages.js';
import { type EncodedTask, type EncodedTasks, stopsRun } from '../../protocol/tasks.js';
import { systemClock as clock } from '../../support/clock.js';
import { type HostEvent, MAX_REMOTE_BYTES, type RemoteRunSpec, tooLarge } from '../wire.js';
import type { Reporter } from './reporter.js';

export const HOST_NAME = `${hostname()}:${process.pid}`;

const REPORT_MS = 40;
/** A batch that has run this long, or has given this much, hands back what it has not started. */
const BUDGET_MS = 400;
const MAX_RESULT_BYTES = 4 * 1024 * 1024;

export function cannotContinueEvent(error: ReactorError): HostEvent {
  const thrown = error.cause === undefined ? undefined : encodeThrown(error.cause);
  const message = `On the host ${HOST_NAME}: ${error.message}`;
  return { type: 'broke', isLoadError: error instanceof ActionLoadError, message, thrown };
}

/** One BullMQ job on a host: runs its tasks on the host's pool, one at a time and in order, and reports them. */
export class HostedBatch implements OutcomeListener {
  /** Resolves once no task of it runs, and its last report is delivered or cannot be. */
  readonly done: Promise<void>;
  readonly #batch: OrderedBatch;
  #finished = 0;
  #resultBytes = 0;
  #keptCount: number;
  #firstSeenAt = Infinity;
  #shownIndex: number | undefined;
  #hasEnded = false;
  #isAbandoned = false;
  #fenceAt = -Infinity;
  #cancelFence: (() => void) | undefined;
  #wake: (() => void) | undefined;

  constructor(
    executor: LocalExecutor,
    action: ActionSpec,
    private readonly spec: RemoteRunSpec,
    tasks: EncodedTasks,
    private readonly reporter: Reporter,
  ) {
    this.#keptCount = tasks.count;
    this.#batch = executor.runBatch(action, tasks, { ...spec, stopAtAttempt: spec.haltFrom }, this);
    this.done = this.#follow();
  }

  async #follow(): Promise<void> {
    const startedAt = clock.now();
    const abandoned = new Promise<void>((resolve) => (this.#wake = resolve));
    const stopTicking = clock.every(REPORT_MS, () => this.#tick());
    await this.#batch.done;
    stopTicking();
    this.#hasEnded = true;
    // A killed task has no outcome and must not be handed back, so an abandoned batch ends by being lost.
    if (!this.#isAbandoned) {
      this.reporter.add({ type: 'ended', elapsedMs: clock.now() - startedAt });
      await Promise.race([this.reporter.flush(), abandoned]);
    }
    this.#isAbandoned = true;
    this.#cancelFence?.();
  }

  /** Kills its task at that time, unless it hears of a later one: the client may then give the task to another host. */
  holdUntil(time: number): void {
    // An answer that was held up by an outage makes the lock look shorter than it is.
    if (time <= this.#fenceAt || this.#isAbandoned) return;
    this.#fenceAt = time;
    this.#cancelFence?.();
    this.#cancelFence = clock.after(time - clock.now(), () => this.abandon());
  }

  /** Whether it has yet to make its last report. */
  get isOpen(): boolean {
    return !this.#hasEnded && !this.#isAbandoned;
  }

  warn(warning: Warning): void {
    this.reporter.add({ type: 'warned', warning });
  }

  /** Lets what is running finish, and hands back the rest. */
  recall(): void {
    this.#batch.stop();
  }

  /** The run has stopped. */
  cancel(): void {
    this.#batch.cancel();
  }

  succeeded(task: EncodedTask, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    if (end - start > MAX_REMOTE_BYTES) return this.failed(task, tooLarge('result', pid));
    this.#finished++;
    this.reporter.addResult(task.index, bytes, start, end, pid);
    if ((this.#resultBytes += end - start) > MAX_RESULT_BYTES) this.recall();
  }

  failed(task: EncodedTask, failure: Failure): void {
    this.#finished++;
    this.reporter.add({ type: 'failed', index: task.index, failure });
    if (stopsRun(task, failure.kind, this.spec.haltFrom)) this.#stopRun();
  }

  notified(_task: EncodedTask, message: Buffer): void {
    this.reporter.add({ type: 'notified', message });
    this.#flush();
  }

  cannotContinue(error: ReactorError): void {
    this.reporter.add(cannotContinueEvent(error));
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
    const now = clock.now();
    const { activity } = this.#batch;
    if (activity) this.#firstSeenAt = Math.min(this.#firstSeenAt, now);
    if (activity && activity.task.index !== this.#shownIndex) {
      const { task, ...worker } = activity;
      this.#shownIndex = task.index;
      this.reporter.add({ type: 'active', activity: { ...worker, host: HOST_NAME } });
    }
    if (now - this.#firstSeenAt > BUDGET_MS) this.recall();
    const count = this.#finished + (this.#batch.remainingCount ?? Infinity);
    if (count < this.#keptCount) this.reporter.add({ type: 'kept', count: (this.#keptCount = count) });
    this.#flush();
  }

  #flush(): void {
    if (!this.#isAbandoned) void this.reporter.flush().then((isDelivered) => isDelivered || this.abandon());
  }

  /** The batch is no longer this host's. */
  abandon(): void {
    if (this.#isAbandoned) return;
    this.#isAbandoned = true;
    this.#batch.kill();
    this.#wake?.();
  }
}
