import type { Activity, Bottleneck } from '../executor/executor.js';
import type { Report } from '../protocol/messages.js';
import type { TaskRange } from '../protocol/tasks.js';
import { Backlog } from './backlog.js';
import type { ActionSpec } from './lane/action-spec.js';
import type { Lane } from './lane/lane.js';
import { MemoryGate } from './memory/gate.js';
import { type Blame, blameFor } from './worker/blame.js';
import type { Dependencies } from './worker/dependencies.js';
import type { WorkerHandle, WorkerListener } from './worker/worker-handle.js';
import { WorkerList } from './worker/worker-list.js';
import type { Death } from './worker/worker-state.js';

/** Gives workers to lanes. `#assignWorkers` alone decides which lane a free worker goes to. */
export class Dispatcher implements WorkerListener {
  readonly workers: WorkerList;
  readonly #lanes = new Set<Lane>();
  readonly #backlog: Backlog;
  readonly #memoryGate: MemoryGate;
  readonly #waiters = new Map<() => boolean, () => void>();
  #isQuitting = false;
  #isChanging = false;

  constructor(
    size: number,
    readonly deps: Dependencies,
  ) {
    this.workers = new WorkerList(size, deps, this);
    this.#memoryGate = new MemoryGate(this.workers, deps, () => this.changed());
    // A lane gets no more workers than it has tasks for.
    const wantsWorker = (lane: Lane): boolean => lane.queue.available > this.workers.countPreparing(lane);
    this.#backlog = new Backlog(wantsWorker, () => this.changed());
  }

  /** The lanes that have been submitted to, and not yet cancelled. */
  get lanes(): ReadonlySet<Lane> {
    return this.#lanes;
  }

  get isQuitting(): boolean {
    return this.#isQuitting;
  }

  parallelismOf(lane: Lane): number {
    return Math.min(this.workers.size, lane.limits.quota.limit);
  }

  /** The task that each worker of `lane` is at, as far as the parent knows. */
  activityOf(lane: Lane): Activity[] {
    const now = this.deps.clock.now();
    return this.workers.workingFor(lane).flatMap((worker) => {
      const { id, pid, state } = worker;
      if (state.kind !== 'running' || !state.batch.current) return [];
      const memoryMb = worker.memoryUse()?.residentMb;
      return [
        {
          workerId: id,
          pid,
          task: state.batch.current,
          runningMs: now - state.watchdog.since,
          memoryMb,
        },
      ];
    });
  }

  bottleneckOf(lane: Lane): Bottleneck | undefined {
    const working = this.workers.workingFor(lane);
    if (working.length > 0 && working.every(({ state }) => state.kind !== 'running'))
      return { kind: 'loading' };
    const isHeld = this.#memoryGate.isClosed && this.workers.canServe && this.#backlog.has(lane);
    return isHeld ? { kind: 'memory', workerCount: working.length } : undefined;
  }

  /** From the first call for `lane` until its `cancel`, a quitting pool waits for it. */
  submit(lane: Lane, tasks: readonly TaskRange[]): void {
    if (!lane.isStopped) this.#lanes.add(lane);
    lane.add(tasks);
    this.#backlog.join(lane);
  }

  /**
   * Forks a worker for tasks that `lane` may get, unless there are enough for `taskCount` of them, and gives whether it did.
   * The worker is free and loads no action, so nothing waits for it if no task comes.
   */
  forkSpare(lane: Lane, taskCount: number): boolean {
    const { workers } = this;
    if (this.#isQuitting || lane.isStopped || lane.limits.quota.isPaused) return false;
    // More than there are cores would slow down the start of those that are needed.
    const isWanted = workers.all.length < Math.min(taskCount, this.parallelismOf(lane), this.deps.cpuCount);
    if (!isWanted || !workers.hasRoom() || !this.#memoryGate.admitsSpare(lane)) return false;
    this.#atomically(() => workers.add());
    return true;
  }

  /** Drops the waiting tasks of `lane`, and asks its workers to stop. */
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
    const { workers, deps } = this;
    action.close();
    await this.until(() => workers.all.every(({ state }) => state.lane?.action !== action));
    deps.sharedValues.release(action.settings.shared);
    // A worker that has gone on to other work tears down after that, which is only worth a short wait.
    let isWaiting = true;
    const stopWaiting = deps.clock.after(deps.limits.gracePeriodMs, () => {
      isWaiting = false;
      this.changed();
    });
    const isAwaited = (worker: WorkerHandle): boolean =>
      worker.actions.owesClosing(action) && (isWaiting || !worker.state.lane);
    await this.until(() => !workers.all.some(isAwaited));
    stopWaiting();
  }

  /** From now on workers leave once nothing waits for them. Resolves when no lane and no worker is left. */
  async quit(): Promise<void> {
    this.#isQuitting = true;
    await this.until(() => this.#lanes.size === 0 && this.workers.all.length === 0);
    this.deps.sharedValues.releaseAll();
  }

  /** Resolves once `condition` holds. It is tested after every change. */
  until(condition: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#waiters.set(condition, resolve);
      this.changed();
    });
  }

  prepared(worker: WorkerHandle, lane: Lane): void {
    this.#atomically(() => {
      const canGoOn = !worker.recycling.mustLeave && !lane.limits.quota.isExceeded;
      // Memory is checked again, since tasks may have proved to need more while this worker was preparing.
      if (lane.queue.available > 0 && canGoOn && this.#memoryGate.admits(lane, worker))
        this.#serve(worker, lane);
      else this.released(lane);
    });
  }

  ranTasks(lane: Lane): void {
    this.#memoryGate.ranTasks(lane);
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
        state.lane.listener.timed?.(state.batch.running.index, this.deps.clock.now() - state.watchdog.since);
      }
      this.#blame(worker, blameFor(death, this.deps.limits, this.workers.size + 2));
      if (state.kind === 'running') state.batch.handBackAfterDeath();
      if (state.lane) this.released(state.lane);
    });
    state.lane?.listener.progressed();
  }

  #blame(worker: WorkerHandle, blame: Blame): void {
    switch (blame.kind) {
      case 'workerLost':
        return void blame.lane.lostWorkerCount++;
      case 'taskFailed':
        return blame.batch.fail(blame.index, blame.failure);
      case 'warning':
        return blame.warn(blame.warning);
      case 'cannotLoad': {
        // The calls that wait for the same action fail too, since each would lose another worker to it.
        const waiting = [...this.#lanes].filter(
          (lane) => lane.action === blame.lane.action && this.workers.workingFor(lane).length === 0,
        );
        for (const lane of new Set([blame.lane, ...waiting])) lane.fail(blame.error);
        return;
      }
      case 'cannotStart':
        worker.startError = blame.error;
        if (!this.workers.noteRefusal()) return;
        for (const lane of [...this.#lanes]) if (lane.queue.length > 0) lane.fail(blame.error);
    }
  }

  /**
   * Makes a change, and then acts on it. A lane's listener can call back into the dispatcher in the middle of a change,
   * when a worker may look free that is not. So only the outermost call assigns workers and tests the waiters.
   */
  #atomically(change: () => void): void {
    if (this.#isChanging) return change();
    this.#isChanging = true;
    try {
      change();
      this.#assignWorkers();
    } finally {
      this.#isChanging = false;
    }
    for (const [condition, resolve] of this.#waiters)
      if (condition() && this.#waiters.delete(condition)) resolve();
  }

  #assignWorkers(): void {
    const { workers } = this;
    for (const worker of workers.all) worker.tidy();
    for (const worker of workers.all) if (worker.state.kind === 'starting') this.#moveToIdle(worker);
    for (let lane; !this.#backlog.isEmpty && workers.canServe && (lane = this.#backlog.peek());) {
      const free = workers.pick(lane.action);
      if (!this.#memoryGate.admits(lane, free)) break;
      this.#backlog.take(lane);
      this.#serve(free ?? workers.add(), lane);
    }
    if (!this.#isQuitting) return;
    // A free worker stays only if it is set up for a run, which may get more tasks.
    for (const worker of workers.all)
      if (worker.isFree && ![...worker.actions].some(({ mode }) => mode === 'run')) worker.dismiss();
  }

  #serve(worker: WorkerHandle, lane: Lane): void {
    if (worker.recycling.allowanceFor(lane) <= 0) {
      worker.dismiss();
      return this.released(lane);
    }
    this.#memoryGate.assigned(worker, lane);
    worker.serve(lane, this.parallelismOf(lane));
    this.#backlog.join(lane);
  }

  /** Moves the lane of a worker that is still starting to an idle one, if there is one by now. */
  #moveToIdle(starting: WorkerHandle): void {
    const { lane } = starting.state;
    if (!lane || lane.queue.available === 0 || lane.limits.quota.isExceeded) return;
    const idle = this.workers.all.find(({ state, isFree }) => isFree && state.kind === 'idle');
    if (!idle) return;
    starting.unassign();
    this.#serve(idle, lane);
  }
}
