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
import type { Environment } from '../protocol/messages.js';
import type { EncodedTasks } from '../protocol/tasks.js';
import { ActionSpec } from './action-spec.js';
import { CallEnvironment } from './call-environment.js';
import { Dispatcher } from './dispatcher.js';
import { Lane } from './lane.js';
import { OrderedBatch } from './ordered-batch.js';
import { LocalSession } from './session.js';
import type { Surroundings } from './surroundings.js';
import { withThreadShare } from './threads.js';
import type { WorkerHandle } from './worker-handle.js';

/** The way in to the workers of this machine: takes on runs, calls and batches, and grows, shrinks and ends. */
export class LocalExecutor implements Executor {
  readonly #dispatcher: Dispatcher;
  #phase: 'open' | 'quitting' | 'destroyed' = 'open';
  /** A hosted run begins with its first batch here, and keeps the environment of that moment. */
  readonly #hostedEnvironments = new WeakMap<ActionSpec, Environment>();
  readonly #callEnvironment: CallEnvironment;

  constructor(size: number, surroundings: Surroundings) {
    this.#dispatcher = new Dispatcher(size, surroundings);
    this.#callEnvironment = new CallEnvironment(surroundings);
  }

  get size(): number {
    return this.#dispatcher.workers.size;
  }

  checkOpen(): void {
    if (this.#phase !== 'open') throw alreadyQuit();
  }

  open(spec: RunSpec, listener: OutcomeListener): Session {
    this.checkOpen();
    const action = new ActionSpec(spec.needsVersion ? spec : { ...spec, onVersion: undefined }, 'run');
    // A batch that ends on a failure which is retried after all only costs a round trip.
    const limits = spec.mayStopSooner ? { ...spec, stopAtAttempt: 1 } : spec;
    return new LocalSession(this.#dispatcher, action, limits, listener);
  }

  /** A single call is a lane of one task. */
  submitterOf(action: ActionSpec, priority?: number): SubmitCall {
    return (task, limits, listener) => {
      this.checkOpen();
      const environment = this.#callEnvironment.current(this.size);
      const lane = new Lane(action, limits, listener, () => environment, priority);
      this.#dispatcher.accept(lane);
      this.#dispatcher.submit(lane, [task]);
      return () => this.#dispatcher.cancel(lane);
    };
  }

  /** For a host, whose batches are made elsewhere. Call `closeAction` once the last of them has been cancelled. */
  runBatch(
    action: ActionSpec,
    tasks: EncodedTasks,
    { timeoutMs, stopAtAttempt }: Omit<TaskLimits, 'quota'>,
    listener: OutcomeListener,
  ): OrderedBatch {
    const { surroundings } = this.#dispatcher;
    const environment =
      this.#hostedEnvironments.get(action) ??
      withThreadShare(surroundings.environment(), {
        cpuCount: surroundings.cpuCount,
        workerCount: this.size,
      });
    this.#hostedEnvironments.set(action, environment);
    const lane = new Lane(
      action,
      { timeoutMs, stopAtAttempt, quota: new Quota(1) },
      listener,
      () => environment,
    );
    return new OrderedBatch(this.#dispatcher, lane, tasks);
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
      idleWorkerCount: workers.filter((worker) => worker.isFree(workers.size)).length,
      busyWorkerCount: workers.filter(({ state }) => !!state.lane || state.kind === 'closing').length,
      backloggedWorkCount,
    };
  }

  resize(size: number): void {
    this.#dispatcher.workers.resize(size);
    this.#dispatcher.changed();
    for (const lane of [...this.#dispatcher.lanes]) lane.listener.progressed();
  }

  async grow(count: number): Promise<void> {
    this.checkOpen();
    const { workers } = this.#dispatcher;
    const leaving = workers.filter((worker) => !worker.isStaying(workers.size) && !worker.state.lane);
    if (leaving.length > 0 && workers.all.size + count > workers.size) {
      await this.#untilGone(leaving);
      this.checkOpen();
    }
    const added: WorkerHandle[] = [];
    while (added.length < count && workers.all.size < workers.size) added.push(workers.add());
    await this.#dispatcher.until(() => added.every(({ state }) => state.kind !== 'starting'));
    if (this.#phase === 'destroyed') throw destroyed();
    const error = added.map((worker) => this.#dispatcher.startErrorOf(worker)).find(Boolean);
    if (error) throw error;
  }

  shrink(count: number): Promise<void> {
    const { workers } = this.#dispatcher;
    const chosen = workers
      .filter((worker) => worker.isStaying(workers.size))
      .sort((a, b) => Number(b.isFree(workers.size)) - Number(a.isFree(workers.size)) || b.id - a.id)
      .slice(0, count);
    for (const worker of chosen) worker.askToLeave();
    return this.#untilGone(count === Infinity ? [...workers.all] : chosen);
  }

  /** Lets accepted work finish, and resolves when no worker is left. It can be repeated. */
  quit(): Promise<void> {
    if (this.#phase === 'open') this.#phase = 'quitting';
    return this.#dispatcher.quit();
  }

  destroy(): Promise<void> {
    this.#phase = 'destroyed';
    const lanes = [...this.#dispatcher.lanes];
    // No freed worker may go to a lane that has not been told yet.
    for (const lane of lanes) lane.stop();
    for (const worker of this.#dispatcher.workers.all) worker.kill('unwanted');
    for (const lane of lanes) {
      lane.fail(destroyed());
      this.#dispatcher.cancel(lane);
    }
    return this.quit();
  }

  #untilGone(workers: WorkerHandle[]): Promise<void> {
    return this.#dispatcher.until(() => workers.every(({ state }) => state.kind === 'gone'));
  }
}
