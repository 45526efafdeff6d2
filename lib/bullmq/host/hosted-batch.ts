import type { ReactorError } from '../../errors.js';
import type { Failure, OutcomeListener, OutputSource } from '../../executor/executor.js';
import type { ActionSpec, LocalExecutor, OrderedBatch } from '../../local/index.js';
import type { Warning } from '../../protocol/messages.js';
import { type EncodedTask, type EncodedTasks, stopsRun } from '../../protocol/tasks.js';
import { systemClock as clock } from '../../support/clock.js';
import { MAX_REMOTE_BYTES, type RemoteRunSpec, tooLarge } from '../wire.js';
import { forOldClient } from '../wire-1.js';
import type { Claim } from './claim.js';
import { cannotContinueEvent, HOST_NAME, type Reporter } from './reporter.js';

const REPORT_MS = 40;
/** A batch that has run this long, or has given this much, hands back what it has not started. */
const BUDGET_MS = 400;
const MAX_RESULT_BYTES = 4 * 1024 * 1024;
/** After this much output, a task waits until its client has caught up. */
const OUTPUT_WINDOW = 256 * 1024;

export interface BatchInput {
  action: ActionSpec;
  spec: RemoteRunSpec;
  tasks: EncodedTasks;
}

/** One BullMQ job on a host: runs its tasks on the host's pool, one at a time and in order, and reports them. */
export class HostedBatch implements OutcomeListener {
  /** Resolves once none of its tasks runs or will start. */
  readonly done: Promise<void>;
  readonly #batch: OrderedBatch;
  readonly #spec: RemoteRunSpec;
  #finished = 0;
  #resultBytes = 0;
  #outputSize = 0;
  #keptCount: number;
  #firstSeenAt = Infinity;
  #shownIndex: number | undefined;
  /** Something could not be translated for an older client. Any outcome after it would leave a gap. */
  #isCutOff = false;

  constructor(
    executor: LocalExecutor,
    { action, spec, tasks }: BatchInput,
    private readonly claim: Claim,
    private readonly reporter: Reporter,
  ) {
    this.#spec = spec;
    this.#keptCount = tasks.count;
    const stopAtAttempt = spec.mayStopSooner ? 1 : spec.haltFrom;
    this.#batch = executor.runBatch(action, tasks, { ...spec, stopAtAttempt }, this);
    const stopTicking = clock.every(REPORT_MS, () => this.#tick());
    let isDone = false;
    this.done = this.#batch.done.then(() => {
      isDone = true;
      stopTicking();
    });
    void claim.ended.then(() => isDone || this.#batch.kill());
  }

  hasWorker(workerId: number): boolean {
    return this.#batch.hasWorker(workerId);
  }

  /** Lets the running task finish, and hands back the rest. */
  interrupt(): void {
    this.#batch.interrupt();
  }

  /** The run has stopped. */
  cancel(): void {
    this.#batch.cancel();
  }

  warn(warning: Warning): void {
    this.reporter.add({ type: 'warned', warning });
  }

  printed(text: string, source: OutputSource): Promise<void> | undefined {
    this.reporter.add({ type: 'printed', text, source });
    if ((this.#outputSize += text.length + 64) < OUTPUT_WINDOW) return undefined;
    this.#outputSize = 0;
    return this.reporter
      .flush()
      .then(() => this.claim.untilRead())
      .catch(() => undefined);
  }

  succeeded(task: EncodedTask, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    if (end - start > MAX_REMOTE_BYTES) return this.failed(task, tooLarge('result', pid));
    if (this.claim.version > 1) this.reporter.addResult(task.index, bytes, start, end, pid);
    else {
      const result = this.#forOldClient(bytes.subarray(start, end), `the result of task ${task.index}`);
      if (!result) return;
      this.reporter.addResult(task.index, result, 0, result.length, pid);
    }
    this.#finished++;
    if ((this.#resultBytes += end - start) > MAX_RESULT_BYTES) this.#batch.stop();
  }

  failed(task: EncodedTask, failure: Failure): void {
    if (this.#isCutOff) return;
    this.#finished++;
    this.reporter.add({ type: 'failed', index: task.index, failure });
    if (stopsRun(task, failure.kind, this.#spec.haltFrom)) this.#stopRun();
    else if (this.#spec.mayStopSooner) this.#batch.stop();
  }

  notified(task: EncodedTask, bytes: Buffer): void {
    const message =
      this.claim.version > 1 ? bytes : this.#forOldClient(bytes, `a message of task ${task.index}`);
    if (!message) return;
    this.reporter.add({ type: 'notified', message });
    void this.reporter.flush();
  }

  timed(index: number, durationMs: number): void {
    if (this.claim.version > 1) this.reporter.add({ type: 'timed', index, durationMs });
  }

  cannotContinue(error: ReactorError): void {
    this.reporter.add(cannotContinueEvent(error));
    this.#stopRun();
  }

  progressed(): void {
    // All its tasks were submitted at the start.
  }

  #forOldClient(bytes: Buffer, subject: string): Buffer | undefined {
    try {
      return this.#isCutOff ? undefined : forOldClient(bytes, subject);
    } catch (error) {
      this.#isCutOff = true;
      this.cannotContinue(error as ReactorError);
      return undefined;
    }
  }

  #stopRun(): void {
    this.reporter.stopRun();
    this.cancel();
    void this.reporter.flush();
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
    if (now - this.#firstSeenAt > BUDGET_MS) this.#batch.stop();
    const count = this.#finished + (this.#batch.remainingCount ?? Infinity);
    if (count < this.#keptCount) this.reporter.add({ type: 'kept', count: (this.#keptCount = count) });
    void this.reporter.flush();
  }
}
