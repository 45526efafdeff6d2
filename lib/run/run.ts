import { Versions } from '../checkpoint/versions.js';
import { ReactorError, type TaskError } from '../errors.js';
import type {
  Activity,
  Executor,
  Failure,
  Hindrance,
  OutcomeListener,
  RunSpec,
  Session,
} from '../executor/executor.js';
import { toTaskError } from '../executor/task-error.js';
import { attemptOf, type EncodedTask, isUnclonable } from '../protocol/tasks.js';
import { onAbort } from '../support/abort.js';
import type { Clock } from '../support/clock.js';
import { Callbacks } from './callbacks.js';
import { Feeder, type FeederOwner } from './feeder.js';
import type { Ledger, LedgerOwner } from './ledger.js';
import { PendingTasks } from './pending-tasks.js';
import type { Plan } from './plan.js';
import { ProgressCounter } from './progress.js';
import { Retries } from './retries.js';
import { READER_LEFT } from './sink.js';

/** How long a `write` that has failed waits for the tasks before the failure, so that it can go on from that very task. */
const CATCH_UP_MS = 1000;
/** About how much memory a `TaskError` takes, without what was thrown. */
const ERROR_BYTES = 1024;

/** One job, from its first pull until every task has an outcome or something stops it. */
export class Run implements OutcomeListener, FeederOwner {
  readonly counter: ProgressCounter;
  readonly pending: PendingTasks;
  readonly versions: Versions;
  /** The first reason for stopping wins. */
  #stop: { reason: unknown } | undefined;
  /** A failure of the source, which waits until the tasks before it are done. */
  #sourceFailure: { reason: unknown } | undefined;
  /** The earliest failure of a task, while the run waits for the tasks before it. */
  #taskFailure: { error: TaskError; position: number; stopWaiting: () => void } | undefined;
  #isEnding = false;
  #onEnding!: (ending: { closed: Promise<void> }) => void;
  /** Resolves once the run starts no further task, with the closing of its session. */
  readonly #ending = new Promise<{ closed: Promise<void> }>((resolve) => (this.#onEnding = resolve));
  #onSaved!: () => void;
  /** Resolves once an ending run has stopped its tasks and closed its checkpoint. */
  readonly #saved = new Promise<void>((resolve) => (this.#onSaved = resolve));
  /** Ends the timer that keeps the program alive during a pause, when no running task does. */
  #stopKeepingAlive: (() => void) | undefined;
  readonly #ledger: Ledger;
  readonly #session: Session;
  readonly #feeder: Feeder;
  readonly #retries: Retries;
  readonly #callbacks: Callbacks;

  constructor(
    readonly plan: Plan,
    executor: Executor,
    createLedger: (run: LedgerOwner) => Ledger,
    readonly clock: Clock,
  ) {
    this.counter = new ProgressCounter(plan, clock);
    this.versions = new Versions(plan.spec.warn);
    this.pending = new PendingTasks(plan.source, plan.spec.warn);
    this.#callbacks = new Callbacks(plan, this.counter, clock, (error) => this.#abort(error));
    this.#ledger = createLedger(this);
    const spec: RunSpec = {
      ...plan.spec,
      onOutput: plan.onOutput && this.#callbacks.printed,
      onVersion: (version, origin) => this.versions.add(version, origin),
      unpulledCount: () => this.#unpulledCount,
    };
    this.#session = executor.open(spec, this);
    this.#feeder = new Feeder(this, this.#session, this.#ledger);
    this.#retries = new Retries(plan.retryDelayMs, clock, (tasks) => this.#session.submit(tasks));
  }

  get isStopped(): boolean {
    return this.#stop !== undefined;
  }

  get hindrance(): Hindrance | undefined {
    return this.#session.hindrance?.();
  }

  /** Settles once nothing of the run is left. */
  async execute(): Promise<void> {
    const { signal, source } = this.plan;
    const stopListening = signal && onAbort(signal, () => this.#abort(signal.reason));
    if (signal?.aborted) this.stop(signal.reason);
    if (this.plan.quota.isPaused) this.pause().catch((error: unknown) => this.cannotContinue(error));
    // Without a checkpoint or an output there is no `await`, so that the first tasks go out before `run` returns.
    const opening = this.#stop ? undefined : this.#ledger.open();
    if (opening) await opening.catch((error: unknown) => this.cannotContinue(error));
    if (!this.#stop) {
      this.#callbacks.startTicking();
      this.#feeder.start();
    }
    const { closed } = await this.#ending;

    // An error in cleaning up is reported only if the run has no other error to report.
    const note = (reason: unknown): void => {
      if (!this.#stop || this.#stop.reason === READER_LEFT) this.#stop = { reason };
    };
    await Promise.all([closed, source.close().catch(note)]);
    await this.#ledger.close().catch((error: unknown) => note(this.#stamped(error)));
    this.#onSaved();
    await this.#callbacks.finish();
    await this.#ledger.conclude?.(!this.#stop).catch((error: unknown) => note(this.#stamped(error)));
    stopListening?.();
    if (this.#stop) throw this.#stop.reason;
  }

  /** Gives false, and does nothing, if the run is ending already. */
  stop(reason: unknown): boolean {
    if (this.#isEnding) return false;
    this.#abort(reason);
    return true;
  }

  /** The quota has been paused. Resolves once no task is running and the checkpoint is synced. */
  async pause(): Promise<void> {
    if (!this.#isEnding) {
      this.#stopKeepingAlive ??= this.clock.after(Infinity, () => undefined);
      await this.#session.pause();
    }
    if (this.#isEnding) return this.#saved;
    this.counter.setPaused(this.plan.quota.isPaused);
    await this.#ledger.sync();
  }

  resume(): void {
    this.#letProgramEnd();
    this.counter.setPaused(false);
    if (!this.#isEnding) this.#session.resume();
  }

  refillSoon(): void {
    this.#feeder.fillSoon();
  }

  activity(): (Omit<Activity, 'task'> & { index: number; task: unknown })[] {
    return this.#session.activity().map(({ task, ...worker }) => ({
      ...worker,
      index: task.index,
      task: this.pending.userValueOf(task),
    }));
  }

  actionName(): Promise<string | undefined> {
    return Promise.race([this.#session.actionName(), this.#ending.then(() => undefined)]);
  }

  succeeded(task: EncodedTask, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    this.#ledger.succeeded(task, bytes, start, end, pid);
  }

  failed(task: EncodedTask, failure: Failure): void {
    const { retries, retryIf, site, source, stopOnError } = this.plan;
    const attempts = isUnclonable(task) ? 1 : attemptOf(task);
    const createError = (): TaskError => {
      const location = source.records?.locationOf(task);
      return site.stamp(toTaskError(failure, task.index, this.pending.userValueOf(task), attempts, location));
    };
    const countedAttempts = attempts - (failure.freeAttempts ?? 0);
    const mayRetry = countedAttempts <= retries && failure.kind !== 'unclonable';
    const asked = mayRetry && retryIf && !this.#stop ? createError() : undefined;
    if (mayRetry && (!asked || this.#callbacks.allowsRetry(asked))) {
      if (!this.#stop) this.#retries.add(task, countedAttempts);
      return;
    }
    const error = asked ?? createError();
    this.counter.fail(error);
    this.#ledger.failed(task, error, ERROR_BYTES + (('thrown' in failure && failure.thrown?.length) || 0));
    this.#callbacks.taskFailed(error);
    if (stopOnError) this.#stopAt(task.position, error);
  }

  notified(task: EncodedTask, message: Buffer): void {
    this.#callbacks.notified(message, task.index);
  }

  timed(index: number, durationMs: number): void {
    this.counter.timed(index, durationMs);
  }

  progressed(): void {
    this.counter.noteMoment();
    this.#ledger.flush();
    this.#retries.flush();
    this.#feeder.fill();
  }

  cannotContinue(error: unknown): void {
    this.stop(this.#stamped(error));
  }

  sourceFailed(error: unknown): void {
    const reason = this.plan.source.records ? this.#stamped(error) : error;
    if (this.#ledger.backpressure.isStreaming) this.#sourceFailure = { reason };
    else this.stop(reason);
  }

  endIfDone(): void {
    this.#ledger.flush();
    const failure = this.#taskFailure;
    if (failure && this.#ledger.doneCount === failure.position) this.stop(failure.error);
    if (!this.#feeder.isExhausted) return;
    if (!this.#sourceFailure) this.counter.setTotal(this.pending.pulledCount);
    if (this.pending.count > 0) return;
    this.#stop ??= this.#sourceFailure;
    this.#end();
  }

  get #unpulledCount(): number | undefined {
    // Without an array, the total is the user's guess, which the tasks may have outgrown.
    const left = (this.counter.likelyTotal ?? -1) - this.pending.pulledCount;
    return left < 0 ? undefined : left;
  }

  /** Gives our own errors the caller's stack. What the user's code has thrown, as in `key`, stays as it is. */
  #stamped(error: unknown): unknown {
    return error instanceof ReactorError ? this.plan.site.stamp(error) : error;
  }

  /** Stops for a failed task: at once, or, for a `write`, when the tasks before it are done. */
  #stopAt(position: number, error: TaskError): void {
    if (this.#ledger.doneCount === undefined) return void this.stop(error);
    if (this.#isEnding || position > (this.#taskFailure?.position ?? Infinity)) return;
    const stopWaiting =
      this.#taskFailure?.stopWaiting ??
      this.clock.after(CATCH_UP_MS, () => this.stop(this.#taskFailure?.error));
    this.#taskFailure = { error, position, stopWaiting };
    this.#feeder.stopAfter(position);
  }

  #letProgramEnd(): void {
    this.#stopKeepingAlive?.();
    this.#stopKeepingAlive = undefined;
  }

  /** Unlike `stop`, this also makes a run that is ending already reject, and wait no longer for callbacks or streams. */
  #abort(reason: unknown): void {
    this.#stop ??= { reason };
    this.#callbacks.mute();
    this.#ledger.abort?.(reason);
    this.#end();
  }

  #end(): void {
    if (this.#isEnding) return;
    this.#isEnding = true;
    this.#taskFailure?.stopWaiting();
    this.#letProgramEnd();
    this.#feeder.stop();
    this.#retries.cancel();
    this.#callbacks.stopTicking();
    this.#onEnding({ closed: this.#session.close() });
  }
}
