import type { WorkerStartError } from '../errors.js';
import type { Activity, Hindrance } from '../executor/executor.js';
import type { Report } from '../protocol/messages.js';
import type { EncodedTasks } from '../protocol/tasks.js';
import type { ActionSpec } from './action-spec.js';
import { Backlog } from './backlog.js';
import { type Blame, examine } from './blame.js';
import type { Lane } from './lane.js';
import { MemoryGate } from './memory-gate.js';
import type { Surroundings } from './surroundings.js';
import type { WorkerHandle, WorkerListener } from './worker-handle.js';
import { WorkerList } from './worker-list.js';
import type { Death } from './worker-state.js';

/** Gives workers to lanes. `#schedule` alone decides what a free worker does next. */
export class Dispatcher implements WorkerListener {
  readonly workers: WorkerList;
  readonly #lanes = new Set<Lane>();
  readonly #backlog: Backlog;
  readonly #memoryGate: MemoryGate;
  readonly #startErrors = new WeakMap<WorkerHandle, WorkerStartError>();
  readonly #waiters = new Map<() => boolean, () => void>();
  #isQuitting = false;
  /** Above 0 while a change is half made. */
  #changeDepth = 0;

  constructor(
    size: number,
    readonly surroundings: Surroundings,
  ) {
    this.workers = new WorkerList(size, surroundings, this);
    this.#memoryGate = new MemoryGate(this.workers, surroundings, () => this.#schedule());
    // Never more workers than tasks.
    const wantsWorker = (lane: Lane): boolean =>
      lane.queue.available > 0 && lane.queue.available > this.workers.countPreparing(lane);
    this.#backlog = new Backlog(wantsWorker, () => this.#schedule());
  }

  /** Those that have been accepted, and not yet cancelled. */
  get lanes(): ReadonlySet<Lane> {
    return this.#lanes;
  }

  get isQuitting(): boolean {
    return this.#isQuitting;
  }

  parallelismOf(lane: Lane): number {
    return Math.min(this.workers.size, lane.limits.quota.limit);
  }

  /** Why a worker never became ready, if it did not. */
  startErrorOf(worker: WorkerHandle): WorkerStartError | undefined {
    return this.#startErrors.get(worker);
  }

  /** The task that each worker of `lane` is at, as far as the parent knows. */
  activityOf(lane: Lane): Activity[] {
    const now = this.surroundings.clock.now();
    return this.workers.workingFor(lane).flatMap((worker) => {
      const { id, pid, state } = worker;
      if (state.kind !== 'running' || !state.batch.next) return [];
      const memoryMb = worker.memoryUse()?.residentMb;
      return [{ workerId: id, pid, task: state.batch.next, runningMs: now - state.watchdog.since, memoryMb }];
    });
  }

  hindranceOf(lane: Lane): Hindrance | undefined {
    const working = this.workers.workingFor(lane);
    if (working.length > 0 && working.every(({ state }) => state.kind !== 'running'))
      return { kind: 'loading' };
    const isHeld = this.#memoryGate.isClosed && this.workers.canServe && this.#backlog.has(lane);
    return isHeld ? { kind: 'memory', workerCount: working.length } : undefined;
  }

  accept(lane: Lane): void {
    this.#lanes.add(lane);
  }

  submit(lane: Lane, tasks: readonly EncodedTasks[]): void {
    lane.add(tasks);
    this.#backlog.join(lane);
  }

  /** Drops the waiting tasks of `lane`, and asks its workers to leave off. */
  cancel(lane: Lane): void {
    if (!this.#lanes.delete(lane)) return;
    lane.stop();
    this.#atomically(() => {
      this.#backlog.leave(lane);
      for (const worker of this.workers.workingFor(lane)) worker.cancel();
    });
  }

  /** Resolves once no worker works with `action`, and they have torn it down. Its lanes must have been cancelled. */
  async closeAction(action: ActionSpec): Promise<void> {
    const { workers, surroundings } = this;
    action.close();
    await this.until(() => workers.filter(({ state }) => state.lane?.action === action).length === 0);
    // A worker that has gone on to other work tears down after that, which is only worth a short wait.
    let isPatient = true;
    const stopWaiting = surroundings.clock.after(surroundings.limits.gracePeriodMs, () => {
      isPatient = false;
      this.changed();
    });
    const isAwaited = (worker: WorkerHandle): boolean =>
      worker.owesClosing(action) && (isPatient || !worker.state.lane);
    await this.until(() => workers.filter(isAwaited).length === 0);
    stopWaiting();
  }

  /** From now on workers leave once nothing waits for them. Resolves when no lane and no worker is left. */
  quit(): Promise<void> {
    this.#isQuitting = true;
    return this.until(() => this.#lanes.size === 0 && this.workers.all.size === 0);
  }

  /** Resolves once `condition` holds. It is tested after every change. */
  until(condition: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#waiters.set(condition, resolve);
      this.#schedule();
    });
  }

  prepared(worker: WorkerHandle, lane: Lane): void {
    this.#atomically(() => {
      const canGoOn = worker.canGoOn(this.workers.size) && !lane.limits.quota.isExceeded;
      // Tasks may have proved to need more memory while it was preparing.
      if (lane.queue.available > 0 && canGoOn && this.#memoryGate.admits(lane, worker))
        this.#serve(worker, lane);
      else this.released(lane);
    });
  }

  released(lane: Lane): void {
    this.#atomically(() => {
      lane.limits.quota.release();
      this.#backlog.join(lane);
    });
  }

  changed(lane?: Lane): void {
    this.#atomically(() => lane && this.#backlog.join(lane));
    lane?.listener.progressed();
  }

  unusable({ actionId, reason, thrown }: Report & { type: 'unusable' }, current: Lane | undefined): void {
    const lanes = current?.action.id === actionId ? [current] : [...this.#lanes];
    for (const lane of lanes)
      if (lane.action.id === actionId) lane.fail(lane.action.loadError(reason, thrown));
  }

  died(worker: WorkerHandle, death: Death): void {
    const { state } = death;
    // A failure that stops the run must be heard before any of its tasks goes to another worker.
    this.#atomically(() => {
      this.workers.remove(worker);
      this.#memoryGate.died(worker, death);
      if (state.kind === 'running' && state.batch.running) {
        state.lane.listener.timed?.(
          state.batch.running.index,
          this.surroundings.clock.now() - state.watchdog.since,
        );
      }
      this.#blame(worker, examine(death, this.surroundings.limits, this.workers.size + 2));
      if (state.kind === 'running') state.batch.handBack();
      if (state.lane) this.released(state.lane);
    });
    state.lane?.listener.progressed();
  }

  #blame(worker: WorkerHandle, blame: Blame): void {
    switch (blame.kind) {
      case 'workerLost':
        return blame.lane.workerLost();
      case 'taskFailed':
        return blame.batch.fail(blame.index, blame.failure);
      case 'warning':
        return blame.warn(blame.warning);
      case 'cannotLoad': {
        // Each call that waits for the same action would cost another worker.
        const waiting = [...this.#lanes].filter(
          (lane) => lane.action === blame.lane.action && this.workers.workingFor(lane).length === 0,
        );
        for (const lane of new Set([blame.lane, ...waiting])) lane.fail(blame.error);
        return;
      }
      case 'cannotStart':
        this.#startErrors.set(worker, blame.error);
        if (!this.workers.noteRefusal()) return;
        for (const lane of [...this.#lanes]) if (lane.queue.length > 0) lane.fail(blame.error);
    }
  }

  /** Listeners call back into the dispatcher, so scheduling waits until a change is whole. */
  #atomically(change: () => void): void {
    this.#changeDepth++;
    try {
      change();
    } finally {
      this.#changeDepth--;
    }
    this.#schedule();
  }

  #schedule(): void {
    if (this.#changeDepth > 0) return;
    const { workers } = this;
    this.#changeDepth++;
    try {
      for (const worker of workers.all) worker.tidy(workers.size);
      for (const worker of workers.all) if (worker.state.kind === 'starting') this.#moveToIdle(worker);
      for (let lane; !this.#backlog.isEmpty && workers.canServe && (lane = this.#backlog.peek());) {
        const free = workers.pick(lane.action);
        if (!this.#memoryGate.admits(lane, free)) break;
        this.#backlog.take(lane);
        this.#serve(free ?? workers.add(), lane);
      }
      if (this.#isQuitting) for (const worker of workers.all) worker.leaveIfUnneeded(workers.size);
    } finally {
      this.#changeDepth--;
    }
    if (this.#waiters.size === 0) return;
    for (const [condition, resolve] of this.#waiters) {
      if (condition() && this.#waiters.delete(condition)) resolve();
    }
  }

  #serve(worker: WorkerHandle, lane: Lane): void {
    if (worker.isTooWornFor(lane)) {
      worker.dismiss();
      return this.released(lane);
    }
    this.#memoryGate.assigned(worker, lane);
    worker.serve(lane, this.parallelismOf(lane));
    this.#backlog.join(lane);
  }

  /** A lane does not wait for a worker to start once another has become idle. */
  #moveToIdle(starting: WorkerHandle): void {
    const { lane } = starting.state;
    if (!lane || lane.queue.available === 0 || lane.limits.quota.isExceeded) return;
    const [idle] = this.workers.filter(
      (worker) => worker.state.kind === 'idle' && worker.isFree(this.workers.size),
    );
    if (!idle || idle.isTooWornFor(lane)) return;
    starting.unassign();
    this.#serve(idle, lane);
  }
}
