import { AlreadyQuitError } from '../errors.js';
import { Dispatcher, type Surroundings } from './dispatcher.js';
import type { Executor, OutcomeListener, Session, Statistics, Work } from './executor.js';
import { Job } from './job.js';
import type { Limits } from './options.js';
import { LocalSession } from './session.js';
import { Scope } from './scope.js';
import type { Worker } from './worker.js';

export function alreadyQuit(): AlreadyQuitError {
  return new AlreadyQuitError('The pool has quit and takes no more work. Create a new one.');
}

export function destroyed(): AlreadyQuitError {
  return new AlreadyQuitError('The pool was destroyed before this work was done.');
}

/** The life of a set of local workers: taking on jobs, growing, shrinking and ending. */
export class Team implements Executor {
  readonly dispatcher: Dispatcher;
  #phase: 'open' | 'quitting' | 'destroyed' = 'open';

  constructor(size: number, limits: Limits, surroundings: Surroundings) {
    this.dispatcher = new Dispatcher(size, limits, surroundings);
  }

  get size(): number {
    return this.dispatcher.roster.size;
  }

  checkOpen(): void {
    if (this.#phase !== 'open') throw alreadyQuit();
  }

  /** Takes on `job`, which counts as accepted work until the dispatcher cancels it. */
  accept(job: Job): void {
    this.checkOpen();
    this.dispatcher.jobs.add(job);
  }

  open<Notes>(work: Work, listener: OutcomeListener<Notes>): Session<Notes> {
    const job = new Job(new Scope(work.action, 'run', work.callers, work.shared), work, listener);
    this.accept(job);
    return new LocalSession<Notes>(this.dispatcher, job);
  }

  statistics(): Statistics {
    const { roster, jobs } = this.dispatcher;
    let backloggedWorkCount = 0;
    for (const job of jobs) backloggedWorkCount += Math.max(0, job.queue.length - job.preparing);
    return {
      idleWorkerCount: roster.filter((worker) => roster.isFree(worker)).length,
      busyWorkerCount: roster.filter(({ state }) => !!state.job || state.kind === 'closing').length,
      backloggedWorkCount,
    };
  }

  resize(size: number): void {
    this.dispatcher.roster.size = size;
    this.dispatcher.changed();
    for (const job of [...this.dispatcher.jobs]) job.listener.progressed();
  }

  async grow(count: number): Promise<void> {
    this.checkOpen();
    const { roster, startErrors } = this.dispatcher;
    const leaving = roster.filter((worker) => !roster.isStaying(worker) && !worker.state.job);
    if (leaving.length > 0 && roster.workers.size + count > roster.size) {
      await this.#untilGone(leaving);
      this.checkOpen();
    }
    const added: Worker[] = [];
    while (added.length < count && roster.workers.size < roster.size) added.push(roster.add());
    await this.dispatcher.until(() => added.every(({ state }) => state.kind !== 'starting'));
    if (this.#phase === 'destroyed') throw destroyed();
    const error = added.map((worker) => startErrors.get(worker)).find(Boolean);
    if (error) throw error;
  }

  shrink(count: number): Promise<void> {
    const { roster } = this.dispatcher;
    const chosen = roster
      .filter((worker) => roster.isStaying(worker))
      .sort((a, b) => Number(roster.isFree(b)) - Number(roster.isFree(a)) || b.id - a.id)
      .slice(0, count);
    for (const worker of chosen) worker.isRetiring = true;
    return this.#untilGone(count === Infinity ? [...roster.workers] : chosen);
  }

  /** Lets accepted work finish, and resolves when no worker is left. It can be repeated. */
  drain(): Promise<void> {
    if (this.#phase === 'open') this.#phase = 'quitting';
    const { dispatcher } = this;
    dispatcher.isDraining = true;
    return dispatcher.until(() => dispatcher.jobs.size === 0 && dispatcher.roster.workers.size === 0);
  }

  destroy(): Promise<void> {
    this.#phase = 'destroyed';
    const jobs = [...this.dispatcher.jobs];
    // No freed place may go to a job that has not been told yet.
    for (const job of jobs) job.queue.clear();
    for (const worker of this.dispatcher.roster.workers) worker.kill('dismissed');
    for (const job of jobs) {
      job.break(destroyed());
      this.dispatcher.cancel(job);
    }
    return this.drain();
  }

  #untilGone(workers: Worker[]): Promise<void> {
    return this.dispatcher.until(() => workers.every(({ state }) => state.kind === 'gone'));
  }
}
