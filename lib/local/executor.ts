import type { SubmitCall } from '../executor/call.js';
import {
  alreadyQuit,
  destroyed,
  type Executor,
  type OutcomeListener,
  type RunSpec,
  type Session,
  type Statistics,
  type TaskLimits,
} from '../executor/executor.js';
import { Quota } from '../executor/quota.js';
import type { Batch } from '../protocol/batch.js';
import type { Environment } from '../protocol/messages.js';
import { CallEnvironment } from './call-environment.js';
import { Dispatcher } from './dispatcher.js';
import { ActionSpec } from './lane/action-spec.js';
import { Lane } from './lane/lane.js';
import { OrderedBatch } from './ordered-batch.js';
import { LocalSession } from './session.js';
import type { Dependencies } from './worker/dependencies.js';
import type { WorkerHandle } from './worker/worker-handle.js';

/** The way in to the workers of this machine: takes on runs, calls and batches, and grows, shrinks and ends. */
export class LocalExecutor implements Executor {
  readonly #dispatcher: Dispatcher;
  #isDestroyed = false;
  /** A hosted run begins with its first batch here, and keeps the environment of that moment. */
  readonly #hostedEnvironments = new WeakMap<ActionSpec, Environment>();
  readonly #callEnvironment: CallEnvironment;

  constructor(size: number, deps: Dependencies) {
    this.#dispatcher = new Dispatcher(size, deps);
    this.#callEnvironment = new CallEnvironment(deps);
  }

  get size(): number {
    return this.#dispatcher.workers.size;
  }

  checkOpen(): void {
    if (this.#dispatcher.isQuitting) throw alreadyQuit();
  }

  open(spec: RunSpec, listener: OutcomeListener): Session {
    this.checkOpen();
    const action = new ActionSpec(spec.needsVersion ? spec : { ...spec, onVersion: undefined }, 'run');
    // A worker cannot tell whether such a failure stops the run, so it ends its batch after any. That costs only a round trip.
    const limits = spec.mayStopSooner ? { ...spec, stopAtAttempt: 1 } : spec;
    return new LocalSession(this.#dispatcher, action, limits, listener);
  }

  /** A single call is a lane of one task. */
  submitterOf(action: ActionSpec, priority?: number): SubmitCall {
    return (task, limits, listener) => {
      this.checkOpen();
      const environment = this.#callEnvironment.current(this.size);
      const lane = new Lane(action, limits, listener, () => environment, priority);
      this.#dispatcher.submit(lane, [task]);
      return () => this.#dispatcher.cancel(lane);
    };
  }

  /** For a host, whose batches are made elsewhere. Call `closeAction` once the last of them has been cancelled. */
  runBatch(
    action: ActionSpec,
    { ranges, columns }: Batch,
    { timeoutMs, stopAtAttempt }: Omit<TaskLimits, 'quota'>,
    listener: OutcomeListener,
  ): OrderedBatch {
    const environment = this.#hostedEnvironments.get(action) ?? this.#callEnvironment.current(this.size);
    this.#hostedEnvironments.set(action, environment);
    const limits = { timeoutMs, stopAtAttempt, quota: new Quota(1), columns: () => columns };
    return new OrderedBatch(this.#dispatcher, new Lane(action, limits, listener, () => environment), ranges);
  }

  closeAction(action: ActionSpec): Promise<void> {
    return this.#dispatcher.closeAction(action);
  }

  statistics(): Statistics {
    const { workers, lanes } = this.#dispatcher;
    let backloggedWorkCount = 0;
    for (const lane of lanes)
      backloggedWorkCount += Math.max(0, lane.queue.length - workers.countPreparing(lane));
    return {
      idleWorkerCount: workers.all.filter(({ isFree }) => isFree).length,
      busyWorkerCount: workers.all.filter(({ state }) => !!state.lane || state.kind === 'closing').length,
      backloggedWorkCount,
    };
  }

  resize(size: number): void {
    this.#dispatcher.workers.size = size;
    this.#dispatcher.changed();
    for (const lane of [...this.#dispatcher.lanes]) lane.listener.progressed();
  }

  async grow(count: number): Promise<void> {
    this.checkOpen();
    const { workers } = this.#dispatcher;
    // Workers that are on their way out still take up room.
    const leaving = workers.all.filter(({ recycling, state }) => !recycling.isStaying && !state.lane);
    if (leaving.length > 0 && workers.all.length + count > workers.size) {
      await this.#untilGone(leaving);
      this.checkOpen();
    }
    const added: WorkerHandle[] = [];
    while (added.length < count && workers.all.length < workers.size) added.push(workers.add());
    await this.#dispatcher.until(() => added.every(({ state }) => state.kind !== 'starting'));
    if (this.#isDestroyed) throw destroyed();
    const error = added.find(({ startError }) => startError)?.startError;
    if (error) throw error;
  }

  shrink(count: number): Promise<void> {
    const { workers } = this.#dispatcher;
    const chosen = workers.all
      .filter(({ recycling }) => recycling.isStaying)
      .sort((a, b) => Number(b.isFree) - Number(a.isFree) || b.id - a.id)
      .slice(0, count);
    for (const worker of chosen) worker.dismiss();
    return this.#untilGone(count === Infinity ? workers.all : chosen);
  }

  /** Lets accepted work finish, and resolves when no worker is left. It can be repeated. */
  quit(): Promise<void> {
    return this.#dispatcher.quit();
  }

  destroy(): Promise<void> {
    this.#isDestroyed = true;
    const lanes = [...this.#dispatcher.lanes];
    // All lanes stop before the first fails, or its failure could start a worker for one of the others.
    for (const lane of lanes) lane.stop();
    for (const worker of this.#dispatcher.workers.all) worker.kill('unwanted');
    const gone = this.quit();
    for (const lane of lanes) {
      lane.fail(destroyed());
      this.#dispatcher.cancel(lane);
    }
    return gone;
  }

  #untilGone(workers: readonly WorkerHandle[]): Promise<void> {
    return this.#dispatcher.until(() => workers.every(({ state }) => state.kind === 'gone'));
  }
}
