import type { WorkerStartError } from '../errors.js';
import type { Activity } from '../executor/executor.js';
import type { Report } from '../protocol/messages.js';
import type { EncodedTasks } from '../protocol/tasks.js';
import type { ActionSpec } from './action-spec.js';
import { Backlog } from './backlog.js';
import { type Blame, examine } from './blame.js';
import type { Lane } from './lane.js';
import { Roster } from './roster.js';
import type { Death, Surroundings, WorkerHandle, WorkerListener } from './worker-handle.js';

/** Gives workers to lanes. `#schedule` alone decides what a free worker does next. */
export class Dispatcher implements WorkerListener {
  readonly roster: Roster;
  readonly #lanes = new Set<Lane>();
  readonly #backlog: Backlog;
  readonly #startErrors = new WeakMap<WorkerHandle, WorkerStartError>();
  readonly #waiters = new Map<() => boolean, () => void>();
  #isQuitting = false;
  /** Above 0 while a change is half made. */
  #changeDepth = 0;

  constructor(
    size: number,
    readonly surroundings: Surroundings,
  ) {
    this.roster = new Roster(size, surroundings, this);
    // Never more workers than tasks.
    const wantsWorker = (lane: Lane): boolean =>
      lane.queue.available > 0 && lane.queue.available > this.roster.countPreparing(lane);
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
    return Math.min(this.roster.size, lane.limits.quota.limit);
  }

  /** Why a worker never became ready, if it did not. */
  startErrorOf(worker: WorkerHandle): WorkerStartError | undefined {
    return this.#startErrors.get(worker);
  }

  /** The task that each worker of `lane` is at, as far as the parent knows. */
  activityOf(lane: Lane): Activity[] {
    const now = this.surroundings.clock.now();
    return this.roster.workingFor(lane).flatMap(({ id, pid, state, memoryMb }) => {
      if (state.kind !== 'running' || !state.batch.next) return [];
      return [{ workerId: id, pid, task: state.batch.next, runningMs: now - state.watchdog.since, memoryMb }];
    });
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
      for (const worker of this.roster.workingFor(lane)) worker.cancel();
    });
  }

  /** Resolves once no worker works with `action`, and they have torn it down. Its lanes must have been cancelled. */
  async closeAction(action: ActionSpec): Promise<void> {
    const { roster, surroundings } = this;
    action.close();
    await this.until(() => roster.filter(({ state }) => state.lane?.action === action).length === 0);
    // A worker that has gone on to other work tears down after that, which is only worth a short wait.
    let isPatient = true;
    const stopWaiting = surroundings.clock.after(surroundings.limits.gracePeriodMs, () => {
      isPatient = false;
      this.changed();
    });
    const isAwaited = (worker: WorkerHandle): boolean =>
      worker.owesClosing(action) && (isPatient || !worker.state.lane);
    await this.until(() => roster.filter(isAwaited).length === 0);
    stopWaiting();
  }

  /** From now on workers leave once nothing waits for them. Resolves when no lane and no worker is left. */
  quit(): Promise<void> {
    this.#isQuitting = true;
    return this.until(() => this.#lanes.size === 0 && this.roster.workers.size === 0);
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
      const canGoOn = worker.canGoOn(this.roster.size) && !lane.limits.quota.isExceeded;
      if (lane.queue.available > 0 && canGoOn) this.#serve(worker, lane);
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
      this.roster.remove(worker);
      if (state.kind === 'running' && state.batch.running) {
        state.lane.listener.timed?.(
          state.batch.running.index,
          this.surroundings.clock.now() - state.watchdog.since,
        );
      }
      this.#blame(worker, examine(death, this.surroundings.limits, this.roster.size + 2));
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
        return blame.batch.lane.listener.failed(blame.batch.finish(blame.index, 0), blame.failure);
      case 'warning':
        return blame.warn(blame.warning);
      case 'cannotLoad': {
        // Each call that waits for the same action would cost another worker.
        const waiting = [...this.#lanes].filter(
          (lane) => lane.action === blame.lane.action && this.roster.workingFor(lane).length === 0,
        );
        for (const lane of new Set([blame.lane, ...waiting])) lane.fail(blame.error);
        return;
      }
      case 'cannotStart':
        this.#startErrors.set(worker, blame.error);
        if (!this.roster.noteRefusal()) return;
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
    const { roster } = this;
    this.#changeDepth++;
    try {
      for (const worker of roster.workers) worker.tidy(roster.size);
      for (const worker of roster.workers) if (worker.state.kind === 'starting') this.#moveToIdle(worker);
      for (let lane; roster.canServe && (lane = this.#backlog.next());)
        this.#serve(roster.pick(lane.action), lane);
      if (this.#isQuitting) for (const worker of roster.workers) worker.leaveIfUnneeded(roster.size);
    } finally {
      this.#changeDepth--;
    }
    for (const [condition, resolve] of this.#waiters) {
      if (condition() && this.#waiters.delete(condition)) resolve();
    }
  }

  #serve(worker: WorkerHandle, lane: Lane): void {
    worker.serve(lane, this.parallelismOf(lane));
    this.#backlog.join(lane);
  }

  /** A lane does not wait for a worker to start once another has become idle. */
  #moveToIdle(starting: WorkerHandle): void {
    const { lane } = starting.state;
    if (!lane || lane.queue.available === 0 || lane.limits.quota.isExceeded) return;
    const [idle] = this.roster.filter(
      (worker) => worker.state.kind === 'idle' && worker.isFree(this.roster.size),
    );
    if (!idle) return;
    starting.unassign();
    this.#serve(idle, lane);
  }
}
