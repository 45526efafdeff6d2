import type PQueue from 'p-queue';
import type { Clock } from '../clock.js';
import type { ActionLoadError, WorkerStartError } from '../errors.js';
import type { Span } from '../protocol/span.js';
import { type Death, examine } from './autopsy.js';
import { Backlog } from './backlog.js';
import type { Job } from './job.js';
import type { Limits } from './options.js';
import type { Launch } from './process.js';
import { Roster } from './roster.js';
import type { Scope } from './scope.js';
import type { Supervisor, Worker } from './worker.js';

/** All that the dispatcher needs from the world. */
export interface Surroundings {
  launch: Launch;
  clock: Clock;
  loadQueue(): Promise<typeof PQueue>;
  warn(message: string): void;
}

/** Gives jobs their turns on workers. `#schedule` alone decides what a free worker does next. */
export class Dispatcher implements Supervisor {
  readonly launch: Launch;
  readonly clock: Clock;
  readonly roster: Roster;
  readonly jobs = new Set<Job>();
  /** Whether workers leave once nothing waits for them. */
  isDraining = false;
  /** Why each worker that never became ready did not. */
  readonly startErrors = new WeakMap<Worker, WorkerStartError>();
  readonly #warn: Surroundings['warn'];
  readonly #backlog: Backlog;
  readonly #waiters = new Map<() => boolean, () => void>();
  #holds = 0;

  constructor(
    size: number,
    readonly limits: Limits,
    surroundings: Surroundings,
  ) {
    ({ launch: this.launch, clock: this.clock, warn: this.#warn } = surroundings);
    this.#backlog = new Backlog(surroundings.loadQueue, () => this.#schedule());
    this.roster = new Roster(size, this);
  }

  widthOf(job: Job): number {
    return Math.min(this.roster.size, job.terms.quota.limit);
  }

  submit(job: Job, spans: readonly Span[]): void {
    if (job.isStopped) return;
    job.queue.add(spans);
    this.#backlog.join(job);
  }

  /** Drops the waiting tasks of `job`, and asks its workers to leave off. It holds turns until they have. */
  cancel(job: Job): void {
    if (!this.jobs.delete(job)) return;
    job.stop();
    this.#atomically(() => {
      this.#backlog.leave(job);
      for (const worker of job.turns > 0 ? this.roster.filter(({ state }) => state.job === job) : []) {
        if (worker.state.kind !== 'starting') {
          worker.cancel();
        } else {
          worker.state = { kind: 'starting' };
          job.preparing--;
          this.finished(job);
        }
      }
    });
  }

  /** Resolves once `condition` holds. It is tested after every change. */
  until(condition: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#waiters.set(condition, resolve);
      this.#schedule();
    });
  }

  prepared(worker: Worker, job: Job | undefined): void {
    if (!job) return;
    this.#atomically(() => {
      job.preparing--;
      const isOverLimit = worker.id > this.roster.size || job.terms.quota.isExceeded;
      if (job.queue.available > 0 && !isOverLimit) this.#serve(worker, job);
      else this.finished(job);
    });
  }

  finished(job: Job): void {
    this.#atomically(() => {
      job.turns--;
      job.terms.quota.release();
      this.#backlog.join(job);
    });
  }

  changed(job?: Job): void {
    this.#atomically(() => job && this.#backlog.join(job));
    job?.listener.progressed();
  }

  unusable(scopeId: number, current: Job | undefined, error: (scope: Scope) => ActionLoadError): void {
    const jobs = current?.scope.id === scopeId ? [current] : [...this.jobs];
    for (const job of jobs) if (job.scope.id === scopeId) job.break(error(job.scope));
  }

  teardownFailed(scope: Scope, reason: string): void {
    this.#warn(`The teardown of ${scope.label} failed, so its worker is replaced: ${reason}`);
  }

  died(worker: Worker, death: Death): void {
    const { state } = death;
    const { job } = state;
    // A failure that stops the run must be heard before any of its tasks goes to another worker.
    this.#atomically(() => {
      this.roster.workers.delete(worker);
      this.#blame(worker, death);
      if (state.kind === 'running') state.batch.handBack();
      else if (job) job.preparing--;
      if (job) this.finished(job);
    });
    job?.listener.progressed();
  }

  #blame(worker: Worker, death: Death): void {
    const { state } = death;
    const finding = examine(death, this.limits, this.roster.size + 2);
    if (finding.kind === 'taskFailed' && state.kind === 'running' && state.batch.running) {
      state.job.listener.failed(state.batch.finish(state.batch.running.index), finding.failure);
    } else if (finding.kind === 'teardownFailed' && state.kind === 'closing') {
      this.teardownFailed(state.scope, finding.reason);
    } else if (finding.kind === 'cannotLoad') {
      // Each call that waits for the same action would cost another worker.
      const waiting = [...this.jobs].filter((job) => job.scope === finding.job.scope && job.turns === 0);
      for (const job of [finding.job, ...waiting]) job.break(finding.error);
    } else if (finding.kind === 'cannotStart') {
      this.startErrors.set(worker, finding.error);
      if (!this.roster.noteRefusal()) return;
      for (const job of [...this.jobs]) if (job.queue.length > 0) job.break(finding.error);
    }
  }

  /** Listeners call back into the dispatcher, so scheduling waits until the ledgers are whole again. */
  #atomically(change: () => void): void {
    this.#holds++;
    try {
      change();
    } finally {
      this.#holds--;
    }
    this.#schedule();
  }

  #schedule(): void {
    if (this.#holds > 0) return;
    this.#holds++;
    try {
      for (const worker of this.roster.workers) this.#tidy(worker);
      for (const worker of this.roster.workers) if (worker.state.kind === 'starting') this.#relieve(worker);
      for (let job; this.roster.canServe && (job = this.#backlog.next());) {
        job.turns++;
        this.#serve(this.roster.pick(job.scope), job);
      }
      if (this.isDraining) this.#dismissUnneeded();
    } finally {
      this.#holds--;
    }
    for (const [condition, resolve] of this.#waiters) {
      if (condition() && this.#waiters.delete(condition)) resolve();
    }
  }

  /** Takes `worker` one step further in the turn that `job` holds. */
  #serve(worker: Worker, job: Job): void {
    if (worker.scopes.has(job.scope)) {
      worker.run(job, this.widthOf(job));
    } else {
      job.preparing++;
      if (worker.state.kind === 'starting') worker.state = { kind: 'starting', job };
      else worker.open(job);
    }
    this.#backlog.join(job);
  }

  /** A turn does not wait for a worker to start once another has become idle. */
  #relieve(starting: Worker): void {
    const { job } = starting.state;
    if (!job || job.queue.available === 0 || job.terms.quota.isExceeded) return;
    const [idle] = this.roster.filter((worker) => worker.state.kind === 'idle' && this.roster.isFree(worker));
    if (!idle) return;
    starting.state = { kind: 'starting' };
    job.preparing--;
    this.#serve(idle, job);
  }

  /** Before other work, a free worker tears down what has ended, and leaves if it is to. */
  #tidy(worker: Worker): void {
    if (worker.isKilled || worker.state.job) return;
    const isLeaving = !this.roster.isStaying(worker);
    if (isLeaving) worker.isRetiring = true;
    if (isLeaving && worker.state.kind === 'starting') return worker.kill('dismissed');
    for (const scope of worker.scopes.keys()) {
      if (worker.state.kind === 'idle' && (isLeaving || scope.isClosed)) worker.close(scope);
    }
    if (isLeaving && worker.state.kind === 'idle') worker.exit();
  }

  #dismissUnneeded(): void {
    for (const worker of this.roster.filter((each) => this.roster.isFree(each))) {
      // A run that is waiting for its source keeps the workers that it has set up.
      if ([...worker.scopes.keys()].some((scope) => scope.command.mode === 'run')) continue;
      worker.isRetiring = true;
      this.#tidy(worker);
    }
  }
}
