import { readValue } from '../protocol/read-value.js';
import { loneTask, type Span } from '../protocol/span.js';
import type { Dispatcher } from './dispatcher.js';
import type { Activity, Session } from './executor.js';
import { Job } from './job.js';
import { Scope } from './scope.js';
import type { Worker } from './worker.js';

/** One run on local workers. */
export class LocalSession<Notes> implements Session<Notes> {
  readonly #dispatcher: Dispatcher;
  readonly #job: Job;
  #naming: Job | undefined;

  constructor(dispatcher: Dispatcher, job: Job) {
    this.#dispatcher = dispatcher;
    this.#job = job;
  }

  get width(): number {
    return this.#dispatcher.widthOf(this.#job);
  }

  get demand(): number {
    return this.#job.scope.sizer.demand(this.#job.queue, this.width);
  }

  submit(spans: readonly Span<Notes>[]): void {
    this.#dispatcher.submit(this.#job, spans);
  }

  holdAfter(position: number): void {
    if (position === this.#job.queue.holdAfter) return;
    this.#job.queue.holdAfter = position;
    this.#dispatcher.submit(this.#job, []);
  }

  /** Only a process that imports the module can tell, and the parent may still be evaluating it. */
  actionName(): Promise<string> {
    const { action, callers } = this.#job.scope.command;
    const scope = new Scope(action, 'name', callers);
    return new Promise<string>((resolve, reject) => {
      const job = (this.#naming = new Job(
        scope,
        { ...this.#job.terms, timeoutMs: Infinity },
        {
          succeeded: (_task, bytes, start) => resolve(readValue(bytes, start) as string),
          failed: () => reject(scope.loadError('the worker was lost while loading it')),
          notified: () => undefined,
          progressed: () => undefined,
          broke: reject,
        },
      ));
      this.#dispatcher.jobs.add(job);
      this.#dispatcher.submit(job, [loneTask(undefined)]);
    });
  }

  activity(): Activity<Notes>[] {
    return activityOf(this.#dispatcher, this.#job) as Activity<Notes>[];
  }

  async close(): Promise<void> {
    const dispatcher = this.#dispatcher;
    const jobs = this.#naming ? [this.#job, this.#naming] : [this.#job];
    for (const job of jobs) {
      job.scope.isClosed = true;
      dispatcher.cancel(job);
    }
    await dispatcher.until(() => jobs.every((job) => job.turns === 0));
    await untilTornDown(dispatcher, this.#job.scope);
  }
}

/** A worker that has gone on to other work tears down after that, which is only worth a short wait. */
export async function untilTornDown(dispatcher: Dispatcher, scope: Scope): Promise<void> {
  let isPatient = true;
  const stopWaiting = dispatcher.clock.after(dispatcher.limits.gracePeriodMs, () => {
    isPatient = false;
    dispatcher.changed();
  });
  const owesTeardown = ({ scopes, state }: Worker): boolean =>
    scopes.get(scope) === true && (isPatient || !state.job);
  await dispatcher.until(() => dispatcher.roster.filter(owesTeardown).length === 0);
  stopWaiting();
}

/** The task that each worker of `job` is at, as far as the parent knows. */
export function activityOf(dispatcher: Dispatcher, job: Job): Activity[] {
  const now = dispatcher.clock.now();
  return [...dispatcher.roster.workers].flatMap(({ id, pid, state }) => {
    if (state.kind !== 'running' || state.job !== job || !state.batch.next) return [];
    return [{ workerId: id, pid, task: state.batch.next, runningMs: now - state.watchdog.since }];
  });
}
