import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { Versions } from '../checkpoint/versions.js';
import { readValue } from '../codec/read-value.js';
import { ReactorError, type TaskError } from '../errors.js';
import type { Activity, Executor, Failure, OutcomeListener, RunSpec, Session } from '../executor/executor.js';
import { toTaskError, unclonable } from '../executor/task-error.js';
import { attemptOf, type EncodedTask } from '../protocol/tasks.js';
import { onAbort } from '../support/abort.js';
import type { Clock } from '../support/clock.js';
import { Callbacks } from './callbacks.js';
import { Feeder, type FeederListener } from './feeder.js';
import { PendingTasks } from './pending-tasks.js';
import type { Plan } from './plan.js';
import { ProgressCounter } from './progress.js';
import { Retries } from './retries.js';
import { READER_LEFT, type Settled, type Sink } from './sink.js';

/** One job, from its first pull until every task has an outcome or something stops it. */
export class Run implements OutcomeListener, FeederListener {
  readonly counter: ProgressCounter;
  /** The first reason for stopping wins. */
  #stop: { reason: unknown } | undefined;
  /** A failure of the source, which waits until the tasks before it are done. */
  #sourceFailure: { reason: unknown } | undefined;
  #checkpoint: Checkpoint | undefined;
  #isEnding = false;
  /** Is given the closing of the session. */
  #onEnding!: (ending: { closed: Promise<void> }) => void;
  #onSaved!: () => void;
  /** Resolves once an ending run has stopped its tasks and closed its checkpoint. */
  readonly #saved = new Promise<void>((resolve) => (this.#onSaved = resolve));
  /** A paused run has no worker's deadline to keep the program alive. */
  #stopKeepingAlive: (() => void) | undefined;
  readonly #versions: Versions;
  readonly #session: Session;
  readonly #pending: PendingTasks;
  readonly #feeder: Feeder;
  readonly #retries: Retries;
  readonly #callbacks: Callbacks;

  constructor(
    private readonly plan: Plan,
    executor: Executor,
    private readonly sink: Sink,
    private readonly clock: Clock,
  ) {
    this.counter = new ProgressCounter(plan.expectedTotal, clock);
    this.#callbacks = new Callbacks(plan, this.counter, clock, (error) => this.#abort(error));
    this.#versions = new Versions(plan.spec.warn);
    this.#pending = new PendingTasks(plan.source.items, plan.spec.warn);
    const spec: RunSpec = {
      ...plan.spec,
      onOutput: plan.onOutput && this.#callbacks.printed,
      onVersion: (version, origin) => this.#versions.add(version, origin),
      unpulledCount: () => this.#unpulledCount,
    };
    this.#session = executor.open(spec, this);
    this.#feeder = new Feeder(plan, this.#pending, this.#session, sink, clock, this);
    this.#retries = new Retries(plan.retryDelayMs, clock, (tasks) => this.#session.submit(tasks));
  }

  /** Settles once nothing of the run is left. */
  async execute(): Promise<void> {
    const { signal, source, checkpoint } = this.plan;
    const ending = new Promise<{ closed: Promise<void> }>((resolve) => (this.#onEnding = resolve));
    const stopListening = signal && onAbort(signal, () => this.#abort(signal.reason));
    if (signal?.aborted) this.stop(signal.reason);
    if (this.plan.spec.quota.isPaused) void this.pause();
    if (checkpoint !== undefined && !this.#stop) await this.#openCheckpoint(checkpoint, ending);
    if (!this.#stop) {
      this.#callbacks.startTicking();
      this.#feeder.start();
    }
    const { closed } = await ending;

    const note = (reason: unknown): void => {
      if (!this.#stop || this.#stop.reason === READER_LEFT) this.#stop = { reason };
    };
    await Promise.all([closed, source.close().catch(note)]);
    await this.#checkpoint?.close().catch(note);
    this.#onSaved();
    await this.#callbacks.finish();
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
    this.counter.setPaused(this.plan.spec.quota.isPaused);
    await this.#checkpoint?.sync();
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
      task: this.#pending.userValueOf(task),
    }));
  }

  succeeded(task: EncodedTask, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    let result: unknown;
    try {
      result = readValue(bytes, start);
    } catch (error) {
      return this.failed(task, unclonable('result', error, pid));
    }
    this.#checkpoint?.save(task.index, bytes, start, end);
    this.counter.succeed(false);
    this.#settle(task, 'fulfilled', result, end - start);
  }

  failed(task: EncodedTask, failure: Failure): void {
    const { retries, retryIf, site, stopOnError } = this.plan;
    // A task that could not be encoded has no bytes.
    const attempts = task.end === 0 ? 1 : attemptOf(task);
    const createError = (): TaskError =>
      site.stamp(toTaskError(failure, task.index, this.#pending.userValueOf(task), attempts));
    const mayRetry = attempts - (failure.freeAttempts ?? 0) <= retries && failure.kind !== 'unclonable';
    const asked = mayRetry && retryIf && !this.#stop ? createError() : undefined;
    if (mayRetry && (!asked || this.#callbacks.allowsRetry(asked))) {
      if (!this.#stop) this.#retries.add(task);
      return;
    }
    const error = asked ?? createError();
    this.#checkpoint?.forget(task.index);
    this.counter.fail(error);
    this.#settle(task, 'rejected', error, 1024 + (('thrown' in failure && failure.thrown?.length) || 0));
    this.#callbacks.taskFailed(error);
    if (stopOnError) this.stop(error);
  }

  notified(task: EncodedTask, message: Buffer): void {
    this.#callbacks.notified(message, task.index);
  }

  timed(index: number, durationMs: number): void {
    this.counter.timed(index, durationMs);
  }

  progressed(): void {
    this.counter.noteMoment();
    this.#checkpoint?.flush();
    this.#retries.flush();
    this.#feeder.fill();
  }

  cannotContinue(error: ReactorError): void {
    this.stop(this.plan.site.stamp(error));
  }

  needsRunning(task: EncodedTask, value: unknown): boolean {
    try {
      const restored = this.#checkpoint?.restore(task.index, value);
      if (!restored) return true;
      this.counter.succeed(true);
      this.#settle(task, 'restored', restored.result, restored.size);
    } catch (error) {
      this.#stopForCheckpoint(error);
    }
    return false;
  }

  unclonable(task: EncodedTask, error: unknown): void {
    this.failed(task, unclonable('task', error));
  }

  sourceFailed(reason: unknown): void {
    if (this.sink.isStreaming) this.#sourceFailure = { reason };
    else this.stop(reason);
  }

  pulled(): void {
    if (this.#feeder.isExhausted) {
      if (!this.#sourceFailure) this.counter.setTotal(this.#pending.pulledCount);
      if (this.#pending.count === 0) {
        this.#stop ??= this.#sourceFailure;
        this.#end();
      }
    }
    this.sink.flush();
  }

  get #unpulledCount(): number | undefined {
    // Without an array, the total is the user's guess, which the tasks may have outgrown.
    const left = (this.counter.total ?? -1) - this.#pending.pulledCount;
    return left < 0 ? undefined : left;
  }

  #settle(encoded: EncodedTask, status: Settled['status'], value: unknown, size: number): void {
    const { index, position, start, end } = encoded;
    const task = this.#pending.userValueOf(encoded);
    this.#pending.remove(encoded);
    this.sink.accept({ index, position, task, status, value, weight: end - start + size });
  }

  #letProgramEnd(): void {
    this.#stopKeepingAlive?.();
    this.#stopKeepingAlive = undefined;
  }

  #abort(reason: unknown): void {
    this.#stop ??= { reason };
    this.#callbacks.mute();
    this.#end();
  }

  #end(): void {
    if (this.#isEnding) return;
    this.#isEnding = true;
    this.#letProgramEnd();
    this.#feeder.stop();
    this.#retries.cancel();
    this.#callbacks.stopTicking();
    this.#onEnding({ closed: this.#session.close() });
  }

  async #openCheckpoint(path: string, ending: Promise<unknown>): Promise<void> {
    const { spec, source } = this.plan;
    try {
      const { openCheckpoint } = await import('../checkpoint/open.js');
      if (this.#stop) return;
      this.#checkpoint = await openCheckpoint({
        path,
        action: spec.action,
        shared: spec.shared,
        key: this.plan.key,
        warn: spec.warn,
        items: source.items,
        versions: this.#versions,
        actionName: () => Promise.race([this.#session.actionName(), ending.then(() => undefined)]),
        onError: (error) => this.cannotContinue(error),
      });
      if (!source.isPartial) this.counter.expectRestored(this.#checkpoint?.expectedCount ?? 0);
    } catch (error) {
      this.#stopForCheckpoint(error);
    }
  }

  /** What the user's `key` throws is passed on as it is. */
  #stopForCheckpoint(error: unknown): void {
    this.stop(error instanceof ReactorError ? this.plan.site.stamp(error) : error);
  }
}
