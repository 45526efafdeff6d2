import { summarize } from '../../codec/summary.js';
import { decodeThrown } from '../../codec/thrown.js';
import type { WorkerStartError } from '../../errors.js';
import type { Exit, MemoryUse, ProcessListener, WorkerProcess } from '../../process/process.js';
import type { Report, Warn } from '../../protocol/messages.js';
import type { OutputOwner } from '../../protocol/output-marker.js';
import { MANY_RESULTS, type Results } from '../../protocol/results.js';
import { debug } from '../../support/print.js';
import type { ActionSpec } from '../lane/action-spec.js';
import type { Lane } from '../lane/lane.js';
import { Deadline } from './deadline.js';
import type { Dependencies } from './dependencies.js';
import { MemoryLimit } from './memory-limit.js';
import { OpenActions } from './open-actions.js';
import { Recycling } from './recycling.js';
import { SentBatch } from './sent-batch.js';
import { Watchdog } from './watchdog.js';
import { type Death, type KillReason, timeLimitOf, type WorkerState } from './worker-state.js';

/** What a handle tells the dispatcher. */
export interface WorkerListener {
  /** The worker has started, or has opened the action, for `lane`. It is idle until it is told the next step. */
  prepared(worker: WorkerHandle, lane: Lane): void;
  /** A worker has run tasks of `lane` to their end, and still has the memory to show for it. */
  ranTasks(lane: Lane): void;
  /** The worker no longer works for `lane`. */
  released(lane: Lane): void;
  /** Something has changed that may let work start or let a caller go on. */
  changed(lane?: Lane): void;
  /** The worker has found that no task of an action can run. `lane` is the one that it works for, if any. */
  unusable(report: Report & { type: 'unusable' }, lane: Lane | undefined): void;
  died(worker: WorkerHandle, death: Death): void;
}

/** The parent's handle on one worker. It owns the worker's state, which the dispatcher's orders and the worker's reports move on. */
export class WorkerHandle implements ProcessListener {
  readonly actions: OpenActions;
  readonly recycling: Recycling;
  /** Why it died before it was ready, if it did. */
  startError: WorkerStartError | undefined;
  #state: WorkerState = { kind: 'starting' };
  readonly #process: WorkerProcess;
  #killReason: KillReason | undefined;
  #crash: Death['crash'];
  /** Warns the run or pool that it last worked for. */
  #warn: Warn = () => undefined;
  readonly #stopListening: () => void;
  readonly #deadline: Deadline;
  readonly #memoryLimit: MemoryLimit;
  /** The lane that the reports since the last `caughtUp` were about. */
  #reportedLane: Lane | undefined;

  constructor(
    readonly id: number,
    isSurplus: () => boolean,
    private readonly deps: Dependencies,
    private readonly listener: WorkerListener,
  ) {
    const { clock, limits } = deps;
    this.#process = deps.launch(id, this);
    this.actions = new OpenActions(this.#process, deps.sharedValues);
    this.#deadline = new Deadline(clock, this.#process, (reason) => this.kill(reason));
    this.recycling = new Recycling(limits.maxTasksPerWorker, isSurplus);
    this.#memoryLimit = new MemoryLimit(this.#process, limits.maxMemoryMb, clock, {
      // Closing and exiting do not count, so a worker that is replaced for its size gets its teardown and last writes.
      occupation: () => (['opening', 'running'].includes(this.#state.kind) ? this.#state : undefined),
      overWhileIdle: () => this.recycling.isFresh || this.#leaveSoon(),
      overWhileBusy: () => this.kill('memory'),
    });
    this.#enter({ kind: 'starting' });
    // A worker that was still there when the program exits would be killed, without its teardowns and last writes.
    this.#stopListening = deps.onProgramEnd(() => this.#leaveSoon());
  }

  get state(): WorkerState {
    return this.#state;
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  memoryUse(): MemoryUse | undefined {
    return this.#process.memoryUse();
  }

  /** Whether it can be given to a lane. */
  get isFree(): boolean {
    const { kind, lane } = this.#state;
    return (kind === 'idle' || (kind === 'starting' && !lane)) && this.recycling.isStaying;
  }

  /** Takes a free worker one step towards the tasks of `lane`, of which `parallelism` can run at once. */
  serve(lane: Lane, parallelism: number): void {
    this.#warn = lane.action.settings.warn;
    if (this.#state.kind === 'starting') return void (this.#state = { kind: 'starting', lane });
    if (this.recycling.isFresh && this.actions.isEmpty) this.#memoryLimit.workerStarted(this.#warn);
    if (this.actions.prepareFor(lane)) this.#run(lane, parallelism);
    else this.#enter({ kind: 'opening', lane, hasBegun: false });
  }

  /** A worker that is still starting forgets its lane. */
  unassign(): void {
    if (this.#state.kind === 'starting') this.#state = { kind: 'starting' };
  }

  /** Asks it to stop working for its lane, and kills it if it has not after the grace period. */
  cancel(): void {
    const state = this.#state;
    if (state.kind === 'starting' && state.lane) {
      this.unassign();
      return this.listener.released(state.lane);
    }
    if (this.#killReason) return;
    if (state.kind === 'running' && state.batch.account.next) this.#process.send({ type: 'cancel' });
    this.#deadline.set(this.deps.limits.gracePeriodMs, 'unwanted');
  }

  /** Has it finish the task that is running, and hand back the rest of its batch. */
  interrupt(): void {
    if (this.#state.kind === 'running') this.#process.send({ type: 'interrupt' });
  }

  /** Asks it to leave. One that works for no lane begins to do so now. */
  dismiss(): void {
    this.recycling.askToLeave();
    this.tidy();
  }

  /** Has a worker without a lane close the actions of runs that have ended, and exit if it is not staying. */
  tidy(): void {
    if (this.#killReason || this.#state.lane) return;
    const isLeaving = !this.recycling.isStaying;
    // Once its teardowns have begun, it has to leave even if the pool grows again.
    if (isLeaving) this.recycling.askToLeave();
    if (isLeaving && this.#state.kind === 'starting') return this.kill('unwanted');
    for (const action of this.actions) {
      const isDue = this.#state.kind === 'idle' && (isLeaving || action.isClosed);
      if (isDue && !this.actions.close(action)) this.#enter({ kind: 'closing', action });
    }
    if (isLeaving && this.#state.kind === 'idle') this.#exit();
  }

  /** The worker stays in its state until it has exited, and outcomes that were on their way still count. */
  kill(reason: KillReason): void {
    if (this.#killReason) return;
    debug('worker %d (pid %s) is killed while %s: %s', this.id, this.pid, this.#state.kind, reason);
    this.#killReason = reason;
    this.recycling.forceToLeave();
    this.#disarm();
    this.#process.kill(reason === 'timeout');
  }

  setRunning(isRunning: boolean, foldedCount = 0): void {
    if (isRunning) this.#batch().setRunning(true, foldedCount);
    else if (this.#state.kind === 'running') this.#state.batch.setRunning(false, foldedCount);
  }

  completed(results: Results): void {
    this.#batch().complete(results);
    if (results.count >= MANY_RESULTS && this.#state.kind === 'running') this.#state.watchdog.postpone();
  }

  reported(report: Report): void {
    const state = this.#state;
    switch (report.type) {
      case 'opening':
        this.actions.sharedArrived(true);
        // Loading now gets its full time, unless the lane has been cancelled and the grace period is running.
        if (state.kind !== 'opening' || this.#killReason || this.#deadline.reason === 'unwanted') return;
        return this.#enter({ ...state, hasBegun: true });
      case 'ready':
      case 'notMapped':
      case 'notOpened':
      case 'opened':
        if (report.type === 'notMapped') this.actions.sharedArrived(false);
        if (report.type === 'notOpened' && report.mustRecycle) this.recycling.forceToLeave();
        if (report.type === 'opened' && state.lane) this.actions.opened(state.lane.action, report);
        if (this.#becomeIdle() && state.lane) this.listener.prepared(this, state.lane);
        return;
      case 'unusable':
        return this.listener.unusable(report, state.lane);
      case 'failed':
        return this.#batch().fail(report.index, { ...report.fault, pid: this.pid });
      case 'notified': {
        const { lane, account } = this.#batch();
        const task = account.withIndex(report.index);
        return task && lane.listener.notified(task, report.message);
      }
      case 'ended':
        return this.#ended(report);
      case 'closed':
        return state.kind === 'closing' ? this.#closed(state.action, report.thrown) : undefined;
      case 'warned':
        if (report.mustRecycle) this.recycling.forceToLeave();
        return (this.#actionOf(report.actionId)?.settings.warn ?? this.#warn)(report.warning);
      case 'flushing':
        if (state.kind === 'exiting') this.#state = { ...state, isFlushing: true };
        return;
      case 'crashed':
        this.#crash = report;
        this.recycling.askToLeave();
    }
  }

  printed(text: string, { actionId, index, stream }: OutputOwner): Promise<void> | boolean {
    const onOutput = this.#actionOf(actionId)?.settings.onOutput;
    return onOutput !== undefined && (onOutput(text, { index, stream, workerId: this.id }) ?? true);
  }

  caughtUp(): void {
    const lane = this.#reportedLane;
    this.#reportedLane = undefined;
    this.listener.changed(lane);
  }

  exited(exit: Exit): void {
    const { state, pid } = this;
    const how = exit.error ?? exit.signal ?? exit.exitCode;
    debug('worker %d (pid %s) ended while %s: %s', this.id, pid, state.kind, how);
    const wasFresh =
      this.recycling.isFresh && !(state.kind === 'running' && state.batch.account.finishedCount > 0);
    this.#stopListening();
    this.#memoryLimit.stop();
    this.#enter({ kind: 'gone' });
    this.listener.died(this, {
      state,
      exit,
      killReason: this.#killReason,
      excess: this.#memoryLimit.excess,
      crash: this.#crash,
      warn: this.#warn,
      pid,
      wasFresh,
    });
  }

  #leaveSoon(): void {
    this.recycling.askToLeave();
    this.listener.changed();
  }

  #run(lane: Lane, parallelism: number): void {
    const { clock, limits } = this.deps;
    const maxCount = this.recycling.allowanceFor(lane);
    const history = lane.action.failureStreaks.historyOf(this);
    const batch = new SentBatch(this.#process, lane, parallelism, maxCount, history, clock.now());
    const watchdog = new Watchdog(batch, this.#process, clock, limits.startTimeoutMs, {
      overran: () => {
        // A task is slow, so batches go back to one task, and other workers get the tasks that wait behind it.
        lane.action.sizer.observe(1, 1, 0);
        batch.handBack();
        this.listener.changed(lane);
      },
      timedOut: () => {
        this.kill('timeout');
        batch.handBack();
      },
      stalled: () => this.kill('overdue'),
    });
    this.#enter({ kind: 'running', lane, batch, watchdog });
  }

  #exit(): void {
    debug('worker %d (pid %s) stopping', this.id, this.pid);
    this.#enter({ kind: 'exiting', isFlushing: false });
    this.#process.send({ type: 'exit' });
  }

  #actionOf(id: number): ActionSpec | undefined {
    const action = this.#state.lane?.action;
    return action?.id === id ? action : this.actions.withId(id);
  }

  #batch(): SentBatch {
    if (this.#state.kind !== 'running') throw new Error('it reported on a batch that it was not given');
    this.#reportedLane = this.#state.lane;
    return this.#state.batch;
  }

  #ended(report: Report & { type: 'ended' }): void {
    const batch = this.#batch();
    batch.end(report);
    this.recycling.batchEnded(batch.lane, report);
    if (report.startedCount > 0) this.listener.ranTasks(batch.lane);
    if (this.#becomeIdle()) this.listener.released(batch.lane);
  }

  #closed(action: ActionSpec, thrown: Buffer | undefined): void {
    if (!this.#becomeIdle()) return;
    this.actions.closed(action);
    if (!thrown) return;
    this.recycling.askToLeave();
    action.settings.warn(action.teardownWarning(summarize(decodeThrown(thrown))));
  }

  /** Gives false for a worker that has been killed, whose death is blamed by the state that it was killed in. */
  #becomeIdle(): boolean {
    if (!this.#killReason) this.#enter({ kind: 'idle' });
    return !this.#killReason;
  }

  #enter(state: WorkerState): void {
    this.#disarm();
    this.#state = state;
    const limitMs = timeLimitOf(state, this.deps.limits, this.recycling.isFresh);
    if (limitMs !== undefined) this.#deadline.set(limitMs, 'overdue');
  }

  #disarm(): void {
    this.#deadline.clear();
    if (this.#state.kind === 'running') this.#state.watchdog.stop();
  }
}
