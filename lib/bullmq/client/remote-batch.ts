import { WorkerStartError } from '../../errors.js';
import { BatchAccount } from '../../executor/batch-account.js';
import type { BatchSizer } from '../../executor/batch-sizer.js';
import type { Activity, Failure, OnOutput, OutcomeListener, RunSpec } from '../../executor/executor.js';
import { Results } from '../../protocol/results.js';
import { eachTaskOf, type EncodedTask, type TaskRange } from '../../protocol/tasks.js';
import { systemClock } from '../../support/clock.js';
import { adapterFor } from '../adapters/index.js';
import {
  fromHostError,
  type HostActivity,
  type HostEvent,
  type HostReport,
  lostWithHost,
  versionError,
  WIRE_VERSION,
} from '../wire.js';
import type { HostWatch } from './host-watch.js';
import type { HostExit, Isolation, WaitingTasks } from './waiting-tasks.js';

/** The session, as its batches see it. */
export interface RemoteBatchOwner {
  readonly spec: RunSpec;
  readonly listener: OutcomeListener;
  readonly waiting: WaitingTasks;
  readonly hosts: HostWatch;
  readonly sizer: BatchSizer;
  /** How long a batch should take. */
  readonly batchMs: number;
  printed(...output: Parameters<OnOutput>): void;
}

/** A batch that has been sent. It turns its host's reports into the outcomes of its tasks. */
export class RemoteBatch {
  readonly account: BatchAccount;
  #reportCount = 0;
  #active: (HostActivity & { at: number }) | undefined;

  constructor(
    ranges: readonly TaskRange[],
    readonly isolation: Isolation,
    private readonly owner: RemoteBatchOwner,
  ) {
    this.account = new BatchAccount(ranges);
  }

  get activity(): Activity | undefined {
    const task = this.account.next;
    if (!this.#active || !task) return undefined;
    const { at, runningMs, ...worker } = this.#active;
    return { ...worker, task, runningMs: runningMs + systemClock.now() - at };
  }

  /** Gives whether the report has ended the batch. Throws if it cannot be understood. */
  apply({ version = 1, number, events }: HostReport): boolean {
    if (version > WIRE_VERSION)
      throw versionError(WIRE_VERSION, version, 'the client cannot read its reports');
    // A host sends a report again if its connection broke before Redis had answered.
    if (number !== this.#reportCount) return false;
    this.#reportCount++;
    this.owner.hosts.reported();
    for (const event of events) this.#applyEvent(adapterFor(version).readEvent(event));
    return events.some(({ type }) => type === 'ended');
  }

  /** Fails all unfinished tasks, since nobody knows which of them the silent host has started. */
  lose(host: string, hint: string): void {
    const others = this.account.unfinishedCount - 1;
    const how =
      this.isolation === 'suspect'
        ? 'was lost while it ran by itself, after an earlier loss, so the task may be what kills hosts'
        : `was lost${others > 0 ? ` with ${others} more of its batch` : ''}, so the task may or may not have run`;
    const failure = lostWithHost(host, how + hint);
    for (const task of eachTaskOf(this.account.handBack())) this.#fail(task, failure, 'died');
  }

  #applyEvent(event: HostEvent): void {
    const { spec, listener, waiting, hosts, sizer } = this.owner;
    const { account } = this;
    if (event.type === 'completed' || event.type === 'failed' || event.type === 'active') hosts.startedTask();
    switch (event.type) {
      case 'completed':
        this.#checkNext(event.index);
        return account.complete(Results.decode(event.results), (tasks, results) => {
          waiting.succeeded(tasks);
          listener.completed(tasks, results, event.pid);
        });
      case 'failed':
        if (spec.fold) waiting.add(account.handBackBefore(event.index));
        this.#checkNext(event.index);
        return this.#fail(
          account.fail(event.index, event.failure),
          event.failure,
          event.isHostLost ? 'closed' : undefined,
        );
      case 'notified': {
        const task = event.index === undefined ? account.next : account.withIndex(event.index);
        return task && listener.notified(task, event.message);
      }
      case 'warned':
        return spec.warn(event.warning);
      case 'printed':
        return this.owner.printed(event.text, event.source);
      case 'timed':
        return listener.timed?.(event.index, event.durationMs);
      case 'active':
        this.#active = { ...event.activity, at: systemClock.now() };
        return;
      case 'loaded':
        return spec.onVersion(event.code, { pid: event.pid, host: event.host });
      case 'kept':
        // The batch was too large for its host, so sizes start again from one task.
        sizer.observe(1, 1, 0);
        return waiting.add(account.handBack(Math.max(0, event.count - account.finishedCount)));
      case 'broke':
        return listener.cannotContinue(fromHostError(event));
      case 'declined':
        return hosts.declined(event.hostId, event);
      case 'ended':
        // A task that has a batch to itself says nothing about how large batches should be.
        if (this.isolation !== 'ordinary') return;
        return sizer.observe(
          account.finishedCount,
          event.elapsedMs / this.owner.batchMs,
          account.resultBytes,
        );
      default:
        throw new WorkerStartError(
          `A host sent an event that version ${WIRE_VERSION} of the wire does not have.`,
        );
    }
  }

  #checkNext(index: number): void {
    if (this.account.next?.index !== index)
      throw new WorkerStartError(`A host reported task ${index} out of order.`);
  }

  #fail(task: EncodedTask, failure: Failure, hostExit: HostExit | undefined): void {
    const { waiting, listener } = this.owner;
    if (hostExit) waiting.lost(task, hostExit);
    listener.failed(task, { ...failure, freeAttempts: waiting.freeAttemptsOf(task) });
  }
}
