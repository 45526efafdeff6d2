import { decodeThrown, summarize } from '../codec/thrown.js';
import type { WorkerLimits } from '../executor/options.js';
import type { Warn } from '../executor/warnings.js';
import type { Exit, Launch, ProcessListener, WorkerProcess } from '../process/process.js';
import type { Report } from '../protocol/messages.js';
import type { Printer } from '../protocol/output-marker.js';
import { bytesOf, type EncodedTask } from '../protocol/tasks.js';
import type { Clock } from '../support/clock.js';
import { debug } from '../support/debug.js';
import type { ActionSpec } from './action-spec.js';
import { Deadline } from './deadline.js';
import type { Lane } from './lane.js';
import { watchMemory } from './memory-watch.js';
import { SentBatch } from './sent-batch.js';
import { MIN_STALL_MS, Watchdog } from './watchdog.js';

/** Even with no grace period, a worker gets the time to say that it has unfinished work. */
const MIN_EXIT_MS = 100;

/** What a worker is doing, and for which lane. docs/architecture.md has the diagram. */
export type WorkerState = Readonly<
  | { kind: 'starting'; lane?: Lane }
  | { kind: 'idle'; lane?: never }
  | { kind: 'opening'; lane: Lane; hasBegun: boolean }
  | { kind: 'running'; lane: Lane; batch: SentBatch; watchdog: Watchdog }
  | { kind: 'closing'; lane?: never; action: ActionSpec }
  | { kind: 'exiting'; lane?: never; isFlushing: boolean }
  | { kind: 'gone'; lane?: never }
>;

/** Why the parent killed a worker: its task ran too long, another step did, it took too much memory, or it was to stop anyway. */
export type KillReason = 'timeout' | 'overdue' | 'memory' | 'unwanted';

export interface Death {
  /** The one that it died in. */
  state: WorkerState;
  exit: Exit;
  killReason: KillReason | undefined;
  /** Its size when it was killed for that. */
  seenMb: number | undefined;
  /** The uncaught error that it reported last. */
  crash: (Report & { type: 'crashed' }) | undefined;
  pid: number | undefined;
  /** It has done nothing before, so no earlier work can be the cause. */
  wasFresh: boolean;
  /** That of the run or pool that it last worked for. */
  warn: Warn;
}

/** All that handles need from the world. Specs put in fakes. */
export interface Surroundings {
  readonly launch: Launch;
  readonly clock: Clock;
  readonly limits: WorkerLimits;
  /** Calls back when the program has nothing left to do. Gives a function that stops listening. */
  onProgramEnd(callback: () => void): () => void;
}

/** What a handle tells the dispatcher. */
export interface WorkerListener {
  /** The worker has started, or has opened the action, for `lane`. It is idle until it is told the next step. */
  prepared(worker: WorkerHandle, lane: Lane): void;
  /** The worker no longer works for `lane`. */
  released(lane: Lane): void;
  /** Something has changed that may let work start or let a caller go on. */
  changed(lane: Lane | undefined): void;
  unusable(report: Report & { type: 'unusable' }, lane: Lane | undefined): void;
  died(worker: WorkerHandle, death: Death): void;
}

/** The parent's handle on one worker, and the owner of its state: gives it commands, and reads its reports. */
export class WorkerHandle implements ProcessListener {
  #state: WorkerState = { kind: 'starting' };
  /** The actions that it has open. */
  readonly #actions = new Map<ActionSpec, { answersClose: boolean }>();
  /** Once set, it takes no more work. */
  #isRetiring = false;
  /** It has said that only a new worker will do. */
  #isUnfit = false;
  readonly #process: WorkerProcess;
  #tasksRun = 0;
  #killReason: KillReason | undefined;
  #crash: Death['crash'];
  #warn: Warn = () => undefined;
  readonly #stopListening: () => void;
  readonly #deadline: Deadline;
  readonly #stopWatchingMemory: () => void;
  #seenMb: number | undefined;
  /** The lane that the entries since the last `caughtUp` were about. */
  #reportedLane: Lane | undefined;

  constructor(
    readonly id: number,
    private readonly surroundings: Surroundings,
    private readonly listener: WorkerListener,
  ) {
    const { clock, limits } = surroundings;
    this.#process = surroundings.launch(id, this);
    this.#deadline = new Deadline(clock, this.#process);
    this.#stopWatchingMemory = watchMemory(this.#process, limits.maxMemoryMb, clock, {
      // One that is being replaced for its size still gets its teardown and its last writes.
      occupation: () => (['opening', 'running'].includes(this.#state.kind) ? this.#state : undefined),
      overWhileIdle: () => this.#tasksRun > 0 && this.#leaveSoon(),
      overWhileBusy: (memoryMb) => {
        this.#seenMb ??= memoryMb;
        this.kill('memory');
      },
    });
    this.#killAfter(surroundings.limits.startTimeoutMs, 'overdue');
    // Otherwise it would be killed with the program, before its teardowns and its tasks' last writes.
    this.#stopListening = surroundings.onProgramEnd(() => this.#leaveSoon());
  }

  get state(): WorkerState {
    return this.#state;
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  get memoryMb(): number | undefined {
    return this.#process.memoryMb;
  }

  isStaying(poolSize: number): boolean {
    return !this.#isRetiring && this.id <= poolSize;
  }

  isFree(poolSize: number): boolean {
    const { kind, lane } = this.#state;
    return (kind === 'idle' || (kind === 'starting' && !lane)) && this.isStaying(poolSize);
  }

  /** Whether it may go on with the lane that it has just prepared for. One that was only asked to leave still does. */
  canGoOn(poolSize: number): boolean {
    return !this.#isUnfit && this.id <= poolSize;
  }

  hasOpen(action: ActionSpec): boolean {
    return this.#actions.has(action);
  }

  owesClosing(action: ActionSpec): boolean {
    return this.#actions.get(action)?.answersClose === true;
  }

  /** Takes a free worker one step towards the tasks of `lane`, of which `parallelism` can run at once. */
  serve(lane: Lane, parallelism: number): void {
    this.#warn = lane.action.settings.warn;
    if (this.#state.kind === 'starting') this.#state = { kind: 'starting', lane };
    else if (this.hasOpen(lane.action)) this.#run(lane, parallelism);
    else this.#open(lane);
  }

  /** A worker that is still starting forgets its lane. */
  unassign(): void {
    if (this.#state.kind === 'starting') this.#state = { kind: 'starting' };
  }

  /** Asks it to leave off its lane, and kills it if it has not after the grace period. */
  cancel(): void {
    const state = this.#state;
    if (state.kind === 'starting' && state.lane) {
      this.unassign();
      return this.listener.released(state.lane);
    }
    if (this.#killReason) return;
    if (state.kind === 'running' && state.batch.next) this.#process.send({ type: 'cancel' });
    this.#killAfter(this.surroundings.limits.gracePeriodMs, 'unwanted');
  }

  /** It finishes the task that is running, and hands back the rest of its batch. */
  interrupt(): void {
    if (this.#state.kind === 'running') this.#process.send({ type: 'interrupt' });
  }

  /** It leaves once its work in hand is done. */
  askToLeave(): void {
    this.#isRetiring = true;
  }

  /** Before other work, a worker without a lane tears down what has ended, and leaves if it is to. */
  tidy(poolSize: number): void {
    if (this.#killReason || this.#state.lane) return;
    const isLeaving = (this.#isRetiring ||= this.id > poolSize);
    if (isLeaving && this.#state.kind === 'starting') return this.kill('unwanted');
    for (const action of this.#actions.keys()) {
      if (this.#state.kind === 'idle' && (isLeaving || action.isClosed)) this.#close(action);
    }
    if (isLeaving && this.#state.kind === 'idle') this.#exit();
  }

  /** The pool is quitting. Only a run that is waiting for its source keeps a free worker that it has set up. */
  leaveIfUnneeded(poolSize: number): void {
    if (!this.isFree(poolSize)) return;
    this.#isRetiring = ![...this.#actions.keys()].some(({ mode }) => mode === 'run');
    this.tidy(poolSize);
  }

  /** It stays in its state until it has exited, and outcomes that were on their way still count. */
  kill(reason: KillReason): void {
    if (this.#killReason) return;
    debug('worker %d (pid %s) is killed while %s: %s', this.id, this.pid, this.#state.kind, reason);
    this.#killReason = reason;
    this.#isRetiring = true;
    this.#disarm();
    this.#process.kill(reason === 'timeout');
  }

  started(): void {
    this.#batch().setRunning(true);
  }

  succeeded(index: number, bytes: Buffer, start: number, end: number): void {
    const batch = this.#batch();
    batch.lane.listener.succeeded(this.#finish(batch, index, end - start), bytes, start, end, this.pid);
  }

  reported(report: Report): void {
    const state = this.#state;
    switch (report.type) {
      case 'opening':
        if (state.kind !== 'opening' || this.#killReason) return;
        this.#state = { ...state, hasBegun: true };
        if (!state.lane.isStopped) this.#killAfter(this.surroundings.limits.startTimeoutMs, 'overdue');
        return;
      case 'ready':
      case 'notOpened':
      case 'opened':
        if (report.type === 'notOpened' && report.mustRetire) this.#isRetiring = this.#isUnfit = true;
        if (report.type === 'opened' && state.lane) {
          this.#actions.set(state.lane.action, report);
          state.lane.action.opened(report, this.pid);
        }
        if (this.#becomeIdle() && state.lane) this.listener.prepared(this, state.lane);
        return;
      case 'unusable':
        return this.listener.unusable(report, state.lane);
      case 'failed': {
        const batch = this.#batch();
        const task = this.#finish(batch, report.index, report.fault.thrown.length);
        return batch.lane.listener.failed(task, { ...report.fault, pid: this.pid });
      }
      case 'notified': {
        const { lane, running } = this.#batch();
        return running && lane.listener.notified(running, report.message);
      }
      case 'yielded':
        return this.#batch().setRunning(false);
      case 'ended':
        return this.#ended(report);
      case 'closed':
        return state.kind === 'closing' ? this.#closed(state.action, report.thrown) : undefined;
      case 'warned': {
        if (report.mustRetire) this.#isRetiring = this.#isUnfit = true;
        return (this.#actionOf(report.actionId)?.settings.warn ?? this.#warn)(report.warning);
      }
      case 'flushing':
        if (state.kind === 'exiting') this.#state = { ...state, isFlushing: true };
        return;
      case 'crashed':
        this.#crash = report;
        this.#isRetiring = true;
    }
  }

  printed(text: string, { actionId, index, stream }: Printer): Promise<void> | boolean {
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
    const wasFresh = this.#tasksRun === 0;
    this.#stopListening();
    this.#stopWatchingMemory();
    this.#enter({ kind: 'gone' });
    this.listener.died(this, {
      state,
      exit,
      killReason: this.#killReason,
      seenMb: this.#seenMb,
      crash: this.#crash,
      warn: this.#warn,
      pid,
      wasFresh,
    });
  }

  #leaveSoon(): void {
    this.askToLeave();
    this.listener.changed(undefined);
  }

  #open(lane: Lane): void {
    this.#enter({ kind: 'opening', lane, hasBegun: false });
    // An earlier task may have left it stuck, which is no fault of this action and not worth a long wait.
    this.#killAfter(this.#tasksRun > 0 ? MIN_STALL_MS : this.surroundings.limits.startTimeoutMs, 'overdue');
    this.#process.send(lane.action.command, [lane.action.settings.shared]);
  }

  #run(lane: Lane, parallelism: number): void {
    const { clock, limits } = this.surroundings;
    const { action } = lane;
    const tasks = action.sizer.take(lane.queue, parallelism, limits.maxTasksPerWorker - this.#tasksRun);
    const batch = new SentBatch(lane, tasks, clock.now(), parallelism);
    const { stopAtAttempt } = lane.limits;
    this.#process.send(
      { type: 'batch', actionId: action.id, budgetMs: batch.budgetMs, stopAtAttempt },
      bytesOf(tasks),
    );
    const watchdog = new Watchdog(batch, this.#process, clock, limits.startTimeoutMs, {
      overran: () => {
        // Lets other workers have the tasks that wait behind a slow one.
        action.sizer.observe(1, 1, 0);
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

  #close(action: ActionSpec): void {
    this.#process.send({ type: 'close', actionId: action.id });
    if (!this.owesClosing(action)) return void this.#actions.delete(action);
    this.#enter({ kind: 'closing', action });
    this.#killAfter(this.surroundings.limits.gracePeriodMs, 'overdue');
  }

  #exit(): void {
    debug('worker %d (pid %s) stopping', this.id, this.pid);
    this.#enter({ kind: 'exiting', isFlushing: false });
    this.#killAfter(Math.max(this.surroundings.limits.gracePeriodMs, MIN_EXIT_MS), 'overdue');
    this.#process.send({ type: 'exit' });
  }

  #actionOf(id: number): ActionSpec | undefined {
    const action = this.#state.lane?.action;
    return action?.id === id ? action : [...this.#actions.keys()].find((each) => each.id === id);
  }

  #batch(): SentBatch {
    if (this.#state.kind !== 'running') throw new Error('it reported on a batch that it was not given');
    this.#reportedLane = this.#state.lane;
    return this.#state.batch;
  }

  #finish(batch: SentBatch, index: number, resultBytes: number): EncodedTask {
    this.#tasksRun++;
    batch.lane.taskFinished();
    return batch.finish(index, resultBytes);
  }

  #ended({ startedCount, elapsedMs, hasGrown, slowest }: Report & { type: 'ended' }): void {
    const batch = this.#batch();
    for (const { index, durationMs } of slowest ?? []) batch.lane.listener.timed?.(index, durationMs);
    // A task that gave up when it was asked to has no outcome, but counts.
    this.#tasksRun += startedCount - batch.finishedCount;
    batch.lane.action.sizer.observe(batch.finishedCount, elapsedMs / batch.targetMs, batch.resultBytes);
    batch.setRunning(false);
    batch.handBack();
    this.#isRetiring ||= hasGrown || this.#tasksRun >= this.surroundings.limits.maxTasksPerWorker;
    if (this.#becomeIdle()) this.listener.released(batch.lane);
  }

  #closed(action: ActionSpec, thrown: Buffer | undefined): void {
    if (!this.#becomeIdle()) return;
    this.#actions.delete(action);
    if (!thrown) return;
    this.#isRetiring = true;
    action.settings.warn(action.teardownWarning(summarize(decodeThrown(thrown))));
  }

  #becomeIdle(): boolean {
    if (!this.#killReason) this.#enter({ kind: 'idle' });
    return !this.#killReason;
  }

  #enter(state: WorkerState): void {
    this.#disarm();
    this.#state = state;
  }

  #disarm(): void {
    this.#deadline.clear();
    if (this.#state.kind === 'running') this.#state.watchdog.stop();
  }

  #killAfter(ms: number, reason: KillReason): void {
    this.#deadline.set(ms, reason === 'overdue', () => this.kill(reason));
  }
}
