import type { Clock } from '../clock.js';
import type { ActionLoadError } from '../errors.js';
import type { Report } from '../protocol/messages.js';
import { recordsOf, type Ticket } from '../protocol/span.js';
import { decodeThrown, summarize } from '../protocol/thrown.js';
import type { Death } from './autopsy.js';
import { Batch } from './batch.js';
import { debug } from './debug.js';
import type { Job } from './job.js';
import type { Limits } from './options.js';
import type { Exit, Launch, ProcessListener, WorkerProcess } from './process.js';
import type { Scope } from './scope.js';
import { MIN_STALL_MS, Watchdog } from './watchdog.js';
import type { Verdict, WorkerState } from './worker-state.js';

/** The dispatcher, as a worker sees it. */
export interface Supervisor {
  readonly launch: Launch;
  readonly clock: Clock;
  readonly limits: Limits;
  /** The worker is idle again. `job` still holds its turn, for which the worker is now further prepared. */
  prepared(worker: Worker, job: Job | undefined): void;
  /** The worker is idle again, and the turn is over. */
  finished(job: Job): void;
  /** Something has changed that may let work start or let a caller go on. */
  changed(job: Job | undefined): void;
  unusable(scopeId: number, job: Job | undefined, error: (scope: Scope) => ActionLoadError): void;
  teardownFailed(scope: Scope, reason: string): void;
  died(worker: Worker, death: Death): void;
}

/** The parent's handle on one worker: gives it commands, and turns its reports into outcomes. */
export class Worker implements ProcessListener {
  state: WorkerState = { kind: 'starting' };
  /** The scopes that it has open, and whether each has a teardown. */
  readonly scopes = new Map<Scope, boolean>();
  /** Once set, it takes no more work. */
  isRetiring = false;
  readonly #process: WorkerProcess;
  readonly #boss: Supervisor;
  #tasksRun = 0;
  #verdict: Verdict | undefined;
  #thrown: Buffer | undefined;
  #cancelDeadline: (() => void) | undefined;
  /** The job that the entries since the last `drained` were about. */
  #touched: Job | undefined;

  constructor(
    readonly id: number,
    boss: Supervisor,
  ) {
    this.#boss = boss;
    this.#process = boss.launch(id, this);
    this.#killAfter(boss.limits.startTimeoutMs, 'overdue');
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  get isKilled(): boolean {
    return this.#verdict !== undefined;
  }

  open(job: Job): void {
    this.#enter({ kind: 'opening', job, hasBegun: false });
    // An earlier task may have left it stuck, which is no fault of this action and not worth a long wait.
    this.#killAfter(this.#tasksRun > 0 ? MIN_STALL_MS : this.#boss.limits.startTimeoutMs, 'overdue');
    this.#process.send(job.scope.command, [job.scope.shared]);
  }

  run(job: Job, width: number): void {
    const { clock, limits } = this.#boss;
    const { scope, terms } = job;
    const spans = scope.sizer.take(job.queue, width, limits.maxTasksPerWorker - this.#tasksRun);
    const batch = new Batch(job, spans, clock.now());
    const { budgetMs } = batch;
    this.#process.send(
      { type: 'batch', scope: scope.id, budgetMs, haltFrom: terms.haltFrom },
      recordsOf(spans),
    );
    const watchdog = new Watchdog(batch, this.#process, clock, limits.startTimeoutMs, {
      overran: () => this.#recall(batch),
      timedOut: () => {
        this.kill('timeout');
        batch.handBack();
      },
      stalled: () => this.kill('overdue'),
    });
    this.#enter({ kind: 'running', job, batch, watchdog });
  }

  /** Asks it to leave off its job, and kills it if it has not after the grace period. */
  cancel(): void {
    if (this.isKilled) return;
    if (this.state.kind === 'running' && this.state.batch.next) this.#process.send({ type: 'cancel' });
    this.#killAfter(this.#boss.limits.gracePeriodMs, 'dismissed');
  }

  close(scope: Scope): void {
    this.#process.send({ type: 'close', scope: scope.id });
    if (!this.scopes.get(scope)) return void this.scopes.delete(scope);
    this.#enter({ kind: 'closing', scope });
    this.#killAfter(this.#boss.limits.gracePeriodMs, 'overdue');
  }

  exit(): void {
    debug('worker %d (pid %s) stopping', this.id, this.pid);
    this.#enter({ kind: 'exiting' });
    this.#killAfter(this.#boss.limits.gracePeriodMs, 'dismissed');
    this.#process.send({ type: 'exit' });
  }

  /** It stays in its state until it has exited, and outcomes that were on their way still count. */
  kill(verdict: Verdict): void {
    if (this.isKilled) return;
    debug('worker %d (pid %s) is killed while %s: %s', this.id, this.pid, this.state.kind, verdict);
    this.#verdict = verdict;
    this.isRetiring = true;
    this.#disarm();
    this.#process.kill();
  }

  started(): void {
    this.#batch().mark(true);
  }

  succeeded(index: number, bytes: Buffer, start: number, end: number): void {
    const batch = this.#batch();
    batch.resultBytes += end - start;
    batch.job.listener.succeeded(this.#finish(batch, index), bytes, start, end, this.pid);
  }

  reported(report: Report): void {
    const { state } = this;
    switch (report.type) {
      case 'opening':
        if (state.kind !== 'opening' || this.isKilled) return;
        state.hasBegun = true;
        if (!state.job.isStopped) this.#killAfter(this.#boss.limits.startTimeoutMs, 'overdue');
        return;
      case 'ready':
      case 'notOpened':
      case 'opened':
        if (report.type === 'opened' && state.job) this.scopes.set(state.job.scope, report.hasTeardown);
        if (this.#becomeIdle()) this.#boss.prepared(this, state.job);
        return;
      case 'unusable':
        return this.#boss.unusable(report.scope, state.job, (scope) =>
          scope.loadError(report.reason, report.thrown),
        );
      case 'failed': {
        const batch = this.#batch();
        batch.resultBytes += report.fault.thrown.length;
        return batch.job.listener.failed(this.#finish(batch, report.index), {
          ...report.fault,
          pid: this.pid,
        });
      }
      case 'notified': {
        const { job, running } = this.#batch();
        return running && job.listener.notified(running, report.message);
      }
      case 'paused':
        return this.#batch().mark(false);
      case 'ended':
        return this.#ended(report);
      case 'closed':
        return state.kind === 'closing' ? this.#closed(state.scope, report.thrown) : undefined;
      case 'crashed':
        this.#thrown = report.thrown;
        this.isRetiring = true;
    }
  }

  drained(): void {
    const job = this.#touched;
    this.#touched = undefined;
    this.#boss.changed(job);
  }

  exited(exit: Exit): void {
    const { state, pid } = this;
    debug(
      'worker %d (pid %s) ended while %s: %s',
      this.id,
      pid,
      state.kind,
      exit.error ?? exit.signal ?? exit.exitCode,
    );
    const wasFresh = this.#tasksRun === 0;
    this.#enter({ kind: 'gone' });
    this.#boss.died(this, { state, exit, verdict: this.#verdict, thrown: this.#thrown, pid, wasFresh });
  }

  #batch(): Batch {
    if (this.state.kind !== 'running') throw new Error('it reported on a batch that it was not given');
    this.#touched = this.state.job;
    return this.state.batch;
  }

  #finish(batch: Batch, index: number): Ticket {
    this.#tasksRun++;
    batch.job.strikes = 0;
    return batch.finish(index);
  }

  /** Lets other workers have the tasks that wait behind a slow one. */
  #recall(batch: Batch): void {
    const { job } = batch;
    job.scope.sizer.observe(1, batch.budgetMs, 0);
    batch.handBack();
    this.#boss.changed(job);
  }

  #ended({ startedCount, elapsedMs, hasGrown }: Report & { type: 'ended' }): void {
    const batch = this.#batch();
    // A task that gave up when it was asked to has no outcome, but counts.
    this.#tasksRun += startedCount - batch.finished;
    batch.job.scope.sizer.observe(batch.finished, elapsedMs, batch.resultBytes);
    batch.mark(false);
    batch.handBack();
    this.isRetiring ||= hasGrown || this.#tasksRun >= this.#boss.limits.maxTasksPerWorker;
    if (this.#becomeIdle()) this.#boss.finished(batch.job);
  }

  #closed(scope: Scope, thrown: Buffer | undefined): void {
    if (!this.#becomeIdle()) return;
    this.scopes.delete(scope);
    if (!thrown) return;
    this.isRetiring = true;
    this.#boss.teardownFailed(scope, summarize(decodeThrown(thrown)));
  }

  #becomeIdle(): boolean {
    if (!this.isKilled) this.#enter({ kind: 'idle' });
    return !this.isKilled;
  }

  #enter(state: WorkerState): void {
    this.#disarm();
    this.state = state;
  }

  #disarm(): void {
    this.#cancelDeadline?.();
    this.#cancelDeadline = undefined;
    if (this.state.kind === 'running') this.state.watchdog.stop();
  }

  #killAfter(ms: number, verdict: Verdict): void {
    this.#cancelDeadline?.();
    const cancel = this.#boss.clock.after(ms, () => {
      // If it was the parent that was blocked, the answer is waiting to be read.
      this.#process.catchUp(() => this.#cancelDeadline === cancel && this.kill(verdict));
    });
    this.#cancelDeadline = cancel;
  }
}
