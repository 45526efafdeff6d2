import type { ReactorError } from '../../errors.js';
import { BatchAccount } from '../../executor/batch-account.js';
import type { Failure, OutcomeListener } from '../../executor/executor.js';
import type { ActionSpec, LocalExecutor, OrderedBatch } from '../../local/index.js';
import type { Batch } from '../../protocol/batch.js';
import type { Results } from '../../protocol/results.js';
import { type EncodedTask, stopsRun, taskAt, type TaskRange } from '../../protocol/tasks.js';
import { systemClock as clock } from '../../support/clock.js';
import {
  lostWithHost,
  MAX_REMOTE_BYTES,
  refusedTotal,
  type RemoteRunSpec,
  TOO_LARGE,
  tooLarge,
} from '../wire.js';
import { type Claim, HOST_NAME } from './claim.js';
import type { CodeVersions } from './code-versions.js';
import type { Reporter } from './reporter.js';

/** How often a batch reports in the time that it is meant to take. */
const REPORTS_PER_BATCH = 3.75;
/** A batch that has overrun its time by this factor, or has given this many bytes of results, hands back what it has not started. */
const MAX_OVERRUN = 2.7;
const MAX_RESULT_BYTES = 4 * 1024 * 1024;

export interface BatchInput {
  action: ActionSpec;
  spec: RemoteRunSpec;
  batch: Batch;
  batchMs: number;
}

/** What a batch asks of its run. */
export interface HostedBatchOwner {
  readonly versions: CodeVersions;
  decline(error: ReactorError): void;
}

/** One BullMQ job on a host: runs its tasks on the host's pool, one at a time and in order, and reports them. */
export class HostedBatch implements OutcomeListener {
  /** Resolves once none of its tasks runs or will start. */
  readonly done: Promise<void>;
  /** Its tasks on the host's pool. */
  readonly local: OrderedBatch;
  /** What it has not handed back is what the client expects this host to run. */
  readonly #account: BatchAccount;
  /** When a task was first seen running. The time that a worker takes to load is no overrun. */
  #firstSeenAt = Infinity;
  /** The index of the task that the client was last told is running. */
  #shownIndex: number | undefined;
  #wasKilledInTask = false;

  constructor(
    executor: LocalExecutor,
    private readonly input: BatchInput,
    claim: Claim,
    readonly reporter: Reporter,
    private readonly owner: HostedBatchOwner,
  ) {
    const { action, spec, batch, batchMs } = input;
    this.#account = new BatchAccount(batch.ranges);
    const stopAtAttempt = spec.mayStopSooner ? 1 : spec.haltFrom;
    this.local = executor.runBatch(action, batch, { ...spec, stopAtAttempt }, this);
    const stopTicking = clock.every(batchMs / REPORTS_PER_BATCH, () => this.#tick());
    let isDone = false;
    this.done = this.local.done.then(() => {
      isDone = true;
      stopTicking();
      const { next } = this.#account;
      // Under `reduce` the next task may be one that had finished, and all may run again.
      if (this.#wasKilledInTask && next && !spec.fold) this.#reportKilled(next);
    });
    void claim.ended.then(() => isDone || this.local.kill());
  }

  /** Kills the running task, which counts as lost with its host, and hands back the rest. */
  abandon(): void {
    this.#wasKilledInTask ||= this.local.activity !== undefined;
    this.local.kill();
  }

  completed(tasks: TaskRange, results: Results, pid: number | undefined): void {
    if (results.size > MAX_REMOTE_BYTES) {
      if (results.isTotal) return this.failed(taskAt(tasks, 0), refusedTotal(TOO_LARGE, pid));
      if (tasks.count === 1) return this.failed(tasks, tooLarge('result', pid));
      for (let place = 0; place < tasks.count; place++)
        this.completed(taskAt(tasks, place), results.slice(place, place + 1), pid);
      return;
    }
    this.#account.complete(results, () => undefined);
    this.owner.versions.tell(this.reporter);
    this.reporter.add({ type: 'completed', index: tasks.index, results: results.encode(), pid });
    if (this.#account.resultBytes > MAX_RESULT_BYTES) this.local.stop();
  }

  failed(task: EncodedTask, failure: Failure): void {
    // Outcomes have to reach the client in order, so it gets back the tasks whose total was lost, and all the rest.
    const isTotalLost = this.#account.handBackBefore(task.index).length > 0;
    if (isTotalLost || failure.kind === 'fold') this.local.stop();
    this.#account.fail(task.index, failure);
    this.owner.versions.tell(this.reporter);
    this.reporter.add({ type: 'failed', index: task.index, failure });
    if (stopsRun(task, failure.kind, this.input.spec.haltFrom)) {
      this.reporter.stopRun();
      this.local.cancel();
      void this.reporter.flush();
    } else if (this.input.spec.mayStopSooner) this.local.stop();
  }

  notified({ index }: EncodedTask, message: Buffer): void {
    this.reporter.add({ type: 'notified', message, index });
    void this.reporter.flush();
  }

  timed(index: number, durationMs: number): void {
    this.reporter.add({ type: 'timed', index, durationMs });
  }

  cannotContinue(error: ReactorError): void {
    this.owner.decline(error);
  }

  progressed(): void {
    // There is nothing to submit, since the batch was given all its tasks at the start.
  }

  /** By now the dead worker's journal has been read, so the first task without an outcome is the one that it was at. */
  #reportKilled({ index }: EncodedTask): void {
    const failure = lostWithHost(
      HOST_NAME,
      'had to close before the task was done, so it may have run in part',
    );
    this.reporter.add({ type: 'failed', index, failure, isHostLost: true });
  }

  #tick(): void {
    const now = clock.now();
    const { activity } = this.local;
    if (activity) this.#firstSeenAt = Math.min(this.#firstSeenAt, now);
    if (activity && activity.task.index !== this.#shownIndex) {
      const { task, ...worker } = activity;
      this.#shownIndex = task.index;
      this.reporter.add({ type: 'active', activity: { ...worker, host: HOST_NAME } });
    }
    if (now - this.#firstSeenAt > MAX_OVERRUN * this.input.batchMs) this.local.stop();
    const [account, remaining] = [this.#account, this.local.remainingCount ?? Infinity];
    if (remaining < account.unfinishedCount) {
      account.handBack(remaining);
      this.reporter.add({ type: 'kept', count: account.finishedCount + remaining });
    }
    void this.reporter.flush();
  }
}
