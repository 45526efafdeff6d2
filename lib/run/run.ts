// This folder carries out one job, and knows nothing of processes. `job/` checks what the user has passed and makes a
// *plan* of it, `source/` gives the tasks, `store/` takes their outcomes, and `progress/` counts them.
//
// - A store answers with *receipts*, which say what it has done with tasks. Only the run acts on them.
// - A *sink* holds decoded outcomes for the caller: all of them for `run`, or those not yet read for `stream`.

import { Versions } from '../checkpoint/versions.js';
import { ReactorError, type TaskError } from '../errors.js';
import type {
  Activity,
  Bottleneck,
  Executor,
  Failure,
  OutcomeListener,
  RunSpec,
  Session,
} from '../executor/executor.js';
import { toTaskError, unclonable } from '../executor/task-error.js';
import { takingColumnReports } from '../protocol/column-report.js';
import type { Results } from '../protocol/results.js';
import type { EncodedTask, TaskRange } from '../protocol/tasks.js';
import type { Clock } from '../support/clock.js';
import { deferred } from '../support/deferred.js';
import { onAbort } from '../support/listeners.js';
import { Callbacks } from './callbacks.js';
import { FailureLimit } from './failure-limit.js';
import { Feeder, type FeederOwner } from './feeder.js';
import { openFiles, type Plan } from './job/plan.js';
import { PendingTasks } from './pending-tasks.js';
import { ProgressCounter } from './progress/counter.js';
import { Retries } from './retries.js';
import { RunState } from './run-state.js';
import type { Receipt, Store } from './store/store.js';

/** How long a `write` that has failed waits for the tasks before the failure, so that it can go on from that very task. */
const CATCH_UP_MS = 1000;
/** About how much memory a `TaskError` takes, without what was thrown. */
const ERROR_BYTES = 1024;

/** One job, from its first pull until it ends. It alone settles tasks, counts them, and decides to stop. */
export class Run implements OutcomeListener, FeederOwner {
  readonly counter: ProgressCounter;
  readonly pending = new PendingTasks();
  readonly #versions: Versions;
  readonly #state = new RunState(() => this.#end());
  /** Resolves once the run starts no further task, with the closing of its session. */
  readonly #ending = deferred<{ closed: Promise<void> }>();
  /** Resolves once an ending run has stopped its tasks and closed its checkpoint. */
  readonly #saved = deferred();
  /** Ends the timer that keeps the program alive during a pause, when no running task does. */
  #stopKeepingAlive: (() => void) | undefined;
  /** Set while the run waits for the tasks before a failure. */
  #stopCatchingUp: (() => void) | undefined;
  readonly #session: Session;
  readonly #feeder: Feeder;
  readonly #retries: Retries;
  readonly #callbacks: Callbacks;
  /** Also stands in as the reason for stopping, since its error can only be made once the rejects are closed. */
  readonly #limit: FailureLimit;
  #skippedCount = 0;

  constructor(
    readonly plan: Plan,
    executor: Executor,
    private readonly store: Store,
    readonly clock: Clock,
  ) {
    this.counter = new ProgressCounter(plan, clock);
    this.#versions = new Versions(plan.spec.warn);
    this.#callbacks = new Callbacks(plan, this.counter, clock, (error) => this.#abort(error));
    this.#limit = new FailureLimit(plan, this.counter);
    const spec: RunSpec = {
      ...plan.spec,
      warn: takingColumnReports(plan.spec.warn, (names) => store.noteUnseenColumns?.(names)),
      onOutput: plan.onOutput && this.#callbacks.printed,
      onVersion: (version, origin) => this.#versions.add(version, origin),
      unpulledCount: () => this.#unpulledCount,
      columns: () => store.columns ?? '',
    };
    this.#session = executor.open(spec, this);
    this.#feeder = new Feeder(this, this.#session, store);
    this.#retries = new Retries(plan.retryDelayMs, clock, (tasks) => this.#session.submit(tasks));
  }

  get bottleneck(): Bottleneck | undefined {
    return this.#session.bottleneck?.();
  }

  get note(): string | undefined {
    return this.store.note;
  }

  /** Settles once nothing of the run is left. */
  async execute(): Promise<void> {
    const { plan, store } = this;
    const { signal } = plan;
    const state = this.#state;
    const stopListening = signal && onAbort(signal, () => this.#abort(signal.reason));
    if (signal?.aborted) this.stop(signal.reason);
    if (plan.quota.isPaused) this.pause().catch((error: unknown) => this.cannotContinue(error));
    void store.broken.then((error) => this.cannotContinue(error));
    if (plan.source.files && !state.hasEnded)
      await this.#openFiles().catch((error: unknown) => this.cannotContinue(error));
    // Without files, a checkpoint or an output there is no `await`, so that the first tasks go out before `run` returns.
    const opening = state.hasEnded
      ? undefined
      : store.open({ versions: this.#versions, actionName: () => this.#actionName() });
    if (opening)
      await opening.then(
        (count) => this.counter.expectRestored(count),
        (error: unknown) => this.cannotContinue(error),
      );
    if (!state.hasEnded) {
      this.#callbacks.startTicking();
      this.#feeder.start();
    }

    // An error in cleaning up is reported only if the run has no other error to report.
    const { closed } = await this.#ending.promise;
    await Promise.all([
      closed,
      plan.source.close().catch((error: unknown) => state.stop(this.#fromSource(error))),
    ]);
    this.#flush();
    await store.close(!state.isStopped).catch((error: unknown) => state.stop(this.#stamped(error)));
    this.#saved.resolve();
    await this.#callbacks.finish();
    try {
      if (state.beginPublishing()) await store.publish?.();
    } catch (error) {
      throw this.#stamped(error);
    } finally {
      stopListening?.();
      await store.release?.();
    }
    if (state.current.kind !== 'stopped') return this.#limit.warnIfAllFailed(this.#reachedCount);
    const { reason } = state.current;
    throw reason === this.#limit ? this.#stamped(this.#limit.toError(store.keptRejects)) : reason;
  }

  /** Gives false, and does nothing, if the run is ending already. */
  stop(reason: unknown): boolean {
    if (this.#state.hasEnded) return false;
    this.#abort(reason);
    return true;
  }

  /** The quota has been paused. Resolves once no task is running and the checkpoint is synced. */
  async pause(): Promise<void> {
    if (!this.#state.hasEnded) {
      this.#stopKeepingAlive ??= this.clock.after(Infinity, () => undefined);
      await this.#session.pause();
    }
    if (this.#state.hasEnded) return this.#saved.promise;
    this.counter.setPaused(this.plan.quota.isPaused);
    this.#flush();
    await this.store.sync();
  }

  resume(): void {
    this.#letProgramEnd();
    this.counter.setPaused(false);
    if (!this.#state.hasEnded) this.#session.resume();
  }

  refillSoon(): void {
    this.#feeder.fillSoon();
  }

  activity(): (Omit<Activity, 'task'> & { index: number; task: unknown })[] {
    return this.#session.activity().map(({ task, ...worker }) => ({
      ...worker,
      index: task.index,
      task: this.plan.source.valueOf(task),
    }));
  }

  pulled(tasks: TaskRange): void {
    this.pending.add(tasks);
    if (!this.store.mayRestore) return this.#apply({ kind: 'missing', tasks });
    try {
      for (const receipt of this.store.restore(tasks)) {
        this.#apply(receipt);
        if (this.#state.hasEnded) return;
      }
    } catch (error) {
      this.cannotContinue(error);
    }
  }

  completed(tasks: TaskRange, results: Results, pid: number | undefined): void {
    for (const receipt of this.store.completed(tasks, results, pid)) this.#apply(receipt);
  }

  failed(task: EncodedTask, failure: Failure): void {
    const { retries, retryIf, site, source, stopOnError } = this.plan;
    const state = this.#state;
    const createError = (): TaskError => {
      const record = source.recordOf?.(task);
      const origin = record ? { file: record.file, line: record.line } : task.block.file;
      return site.stamp(toTaskError(failure, task.index, source.valueOf(task), task.attempt, origin));
    };
    // The total is of no use without this task's range, and a retry would fail in the same way.
    if (failure.kind === 'fold') return void this.stop(createError());
    const countedAttempts = task.attempt - (failure.freeAttempts ?? 0);
    const mayRetry = countedAttempts <= retries && failure.kind !== 'unclonable';
    const asked = mayRetry && retryIf && !state.isStopped ? createError() : undefined;
    if (mayRetry && (!asked || this.#callbacks.allowsRetry(asked))) {
      if (!state.isStopped) this.#retries.add(task, countedAttempts);
      return;
    }
    const error = asked ?? createError();
    const size = ERROR_BYTES + (('thrown' in failure && failure.thrown?.length) || 0);
    this.counter.fail(error);
    this.store.failed(task, error, size, stopOnError || state.isStopped);
    this.#settle(task);
    this.#callbacks.taskFailed(error);
    if (stopOnError) return this.#stopAt(task.position, error);
    this.#limit.note(error);
    this.#checkLimit();
  }

  notified(task: EncodedTask, message: Buffer): void {
    this.#callbacks.notified(message, task.index);
  }

  timed(index: number, durationMs: number): void {
    this.counter.timed(index, durationMs);
  }

  progressed(): void {
    this.counter.noteMoment();
    this.#flush();
    this.#retries.flush();
    this.#feeder.fill();
  }

  cannotContinue(error: unknown): void {
    this.stop(this.#stamped(error));
  }

  sourceFailed(error: unknown): void {
    const reason = this.#fromSource(error);
    if (this.store.backpressure.isStreaming) this.#state.finishBefore(this.pending.pulledCount, reason);
    else this.stop(reason);
  }

  endIfDone(): void {
    for (const receipt of (this.#feeder.isExhausted && this.store.endRestoring?.()) || []) {
      this.#apply(receipt);
      this.refillSoon();
    }
    this.#flush();
    const { pending } = this;
    const state = this.#state.current;
    if (state.kind === 'finishing' && pending.firstPosition >= state.position) {
      // After a failure of the source, the callbacks and the output still get all the time that they need.
      if (this.#stopCatchingUp) this.stop(state.reason);
      else this.#state.stop(state.reason);
    }
    if (state.kind !== 'running' || !this.#feeder.isExhausted) return;
    this.#setTotal(this.#reachedCount);
    this.#checkLimit();
    if (pending.count === 0) this.#state.complete();
  }

  /** The tasks that have been pulled, and those that were passed over since their files have not changed. */
  get #reachedCount(): number {
    return this.pending.pulledCount + this.#skippedCount;
  }

  get #unpulledCount(): number | undefined {
    // Without an array, the total is the user's guess, which the tasks may have outgrown.
    const left = (this.counter.likelyTotal ?? -1) - this.#reachedCount;
    return left < 0 ? undefined : left;
  }

  async #openFiles(): Promise<void> {
    await openFiles(this.plan);
    const { total } = this.plan.source;
    if (total !== undefined) this.#setTotal(total);
  }

  #setTotal(total: number): void {
    this.counter.setTotal(total);
    this.#limit.boundTotal(total);
  }

  /** Only a worker knows the name of a defined action. */
  async #actionName(): Promise<string | undefined> {
    const { action } = this.plan.spec;
    if (this.#state.hasEnded) return undefined;
    if (action.kind !== 'defined') return action.name;
    return Promise.race([this.#session.actionName(), this.#ending.promise.then(() => undefined)]);
  }

  #flush(): void {
    for (const receipt of this.store.flush()) this.#apply(receipt);
  }

  #apply(receipt: Receipt): void {
    switch (receipt.kind) {
      case 'stored':
        this.counter.succeed(receipt.tasks.count);
        return this.#settle(receipt.tasks);
      case 'restored':
        this.counter.restore(receipt);
        this.#settle(receipt.tasks);
        return this.#checkLimit();
      case 'skipped':
        this.#skippedCount += receipt.succeeded + receipt.failed;
        this.counter.restore(receipt);
        return this.#checkLimit();
      case 'missing': {
        const { tasks } = receipt;
        const { fault } = tasks.block;
        if (!fault) return this.#feeder.queue(tasks);
        return this.failed(tasks, unclonable(tasks.block.layout ? 'record' : 'task', fault.error));
      }
      case 'refused':
        return this.failed(receipt.tasks, receipt.failure);
      case 'writing':
        void receipt.done.then(() => this.refillSoon());
    }
  }

  #settle(tasks: TaskRange): void {
    this.pending.remove(tasks);
    this.plan.source.release(tasks);
  }

  #checkLimit(): void {
    if (this.#limit.isPassed() && this.stop(this.#limit)) this.store.keepRejects?.();
  }

  /** Gives our own errors the caller's stack. What the user's code has thrown, as in `key`, stays as it is. */
  #stamped(error: unknown): unknown {
    return error instanceof ReactorError ? this.plan.site.stamp(error) : error;
  }

  /** A file's errors are our own. Any other comes from the user's code, perhaps from another run. */
  #fromSource(error: unknown): unknown {
    return this.plan.source.files ? this.#stamped(error) : error;
  }

  /** Stops for a failed task: at once, or when the tasks before it are done. */
  #stopAt(position: number, error: TaskError): void {
    if (!this.plan.stopsInOrder) return void this.stop(error);
    if (!this.#state.finishBefore(position, error)) return;
    this.#feeder.stopAfter(position);
    this.#stopCatchingUp ??= this.clock.after(CATCH_UP_MS, () => {
      const state = this.#state.current;
      if (state.kind === 'finishing') this.stop(state.reason);
    });
  }

  #letProgramEnd(): void {
    this.#stopKeepingAlive?.();
    this.#stopKeepingAlive = undefined;
  }

  /** Unlike `stop`, this also makes a run that is ending already reject, and wait no longer for callbacks or streams. */
  #abort(reason: unknown): void {
    this.#callbacks.mute();
    this.store.abort?.(reason);
    this.#state.stop(reason);
  }

  #end(): void {
    this.#stopCatchingUp?.();
    this.#letProgramEnd();
    this.#feeder.stop();
    this.#retries.cancel();
    this.#callbacks.stopTicking();
    this.#ending.resolve({ closed: this.#session.close() });
  }
}
