import { checkNesting } from './action.js';
import { type Outcome, TaskError } from './errors.js';
import { EXECUTOR, type Executor, type Statistics } from './executor/executor.js';
import { DEFAULT_TIMEOUT_MS } from './executor/options.js';
import { Quota } from './executor/quota.js';
import { createLocalExecutor, type LocalExecutor } from './local/index.js';
import { Collector } from './run/collector.js';
import { checkReactorOptions, type Job, type ReactorOptions } from './run/options.js';
import { OutcomeStream, type Producer } from './run/outcome-stream.js';
import { type Plan, planJob, type RunSettings } from './run/plan.js';
import { Run } from './run/run.js';
import { RUN_LOG, RunLog, type WatchedReactor } from './run/run-log.js';
import type { Sink } from './run/sink.js';
import { CallSite } from './support/call-site.js';
import { checkValue, rules } from './support/check.js';
import { systemClock } from './support/clock.js';

/** What `run` gives for one task: `null` stands for a failure, unless the first one ends the run. */
export type RunResult<Result, StopOnError extends boolean> =
  Awaited<Result> | (StopOnError extends false ? null : never);

/**
 * Runs an action over tasks in forked processes. It can be used again, and for several runs at once.
 * Its own workers start with its first run, and have exited before its last run settles.
 */
export class Reactor<StopOnError extends boolean = true> {
  readonly #settings: RunSettings;
  readonly #executor: Executor;
  /** Its own workers, unless it was given a pool. */
  readonly #ownExecutor: LocalExecutor | undefined;
  readonly #log = new RunLog();
  #unsettledRuns = 0;

  constructor(options: ReactorOptions<StopOnError> = {}) {
    checkReactorOptions(options);
    const {
      stopOnError = true,
      resultTimeoutMs = DEFAULT_TIMEOUT_MS,
      retries = 0,
      retryDelayMs = 100,
    } = options;
    const quota = new Quota(options.parallelism ?? Infinity);
    this.#settings = { stopOnError, resultTimeoutMs, retries, retryDelayMs, retryIf: options.retryIf, quota };
    this.#executor =
      options.pool?.[EXECUTOR] ?? (this.#ownExecutor = createLocalExecutor(options.parallelism, options));
  }

  get [RUN_LOG](): WatchedReactor[typeof RUN_LOG] {
    return this.#log;
  }

  get stopOnError(): StopOnError {
    return this.#settings.stopOnError as StopOnError;
  }

  get parallelism(): number {
    const { limit } = this.#settings.quota;
    return limit === Infinity ? this.#executor.size : limit;
  }

  get resultTimeoutMs(): number {
    return this.#settings.resultTimeoutMs;
  }

  /** Gives `[task, result]` pairs, in input order. */
  run<Task, Result = unknown, Shared = unknown, State = unknown>(
    job: Job<Task, Result, Shared, State> & { correlateTasksToResults: true },
  ): Promise<[Task, RunResult<Result, StopOnError>][]>;
  /** Gives the results, in input order. */
  run<Task, Result = unknown, Shared = unknown, State = unknown>(
    job: Job<Task, Result, Shared, State> & { correlateTasksToResults?: false | undefined; only?: undefined },
  ): Promise<RunResult<Result, StopOnError>[]>;
  run<Task, Result = unknown, Shared = unknown, State = unknown>(
    job: Job<Task, Result, Shared, State> & { correlateTasksToResults: boolean },
  ): Promise<RunResult<Result, StopOnError>[] | [Task, RunResult<Result, StopOnError>][]>;
  async run(job: Job & { correlateTasksToResults?: boolean | undefined }): Promise<unknown[]> {
    const plan = planJob('run', job, this.#settings, new CallSite(Reactor.prototype.run));
    const correlates = job.correlateTasksToResults === true;
    const collector = new Collector(plan.source, correlates || plan.stopOnError);
    try {
      await this.#start(plan, collector, job.progress).ended;
    } catch (error) {
      if (plan.stopOnError && error instanceof TaskError) attachOutcomes(error, collector.outcomes());
      throw error;
    }
    return correlates ? collector.pairs() : collector.results();
  }

  /** Gives every task's outcome, in input order. It carries on past failures, whatever `stopOnError` says. */
  async runSettled<Task, Result = unknown, Shared = unknown, State = unknown>(
    job: Job<Task, Result, Shared, State>,
  ): Promise<Outcome<Task, Awaited<Result>>[]> {
    const settings = { ...this.#settings, stopOnError: false };
    const plan = planJob('runSettled', job as Job, settings, new CallSite(Reactor.prototype.runSettled));
    const collector = new Collector(plan.source, true);
    await this.#start(plan, collector, job.progress).ended;
    return collector.outcomes() as Outcome<Task, Awaited<Result>>[];
  }

  /**
   * Gives outcomes as they are read, in bounded memory. The run starts with the first read, and
   * leaving the loop stops it. With `stopOnError` it throws the first failure.
   */
  stream<Task, Result = unknown, Shared = unknown, State = unknown>(
    job: Job<Task, Result, Shared, State> & {
      /** Input order, or else the order of finishing. @defaultValue true */
      ordered?: boolean | undefined;
    },
  ): AsyncIterableIterator<Outcome<Task, Awaited<Result>>> {
    const plan = planJob('stream', job as Job, this.#settings, new CallSite(Reactor.prototype.stream));
    const stream = new OutcomeStream({
      isOrdered: job.ordered ?? true,
      stopOnError: plan.stopOnError,
      signal: plan.signal,
      start: (sink): Producer => plan.inCallerContext(() => this.#start(plan, sink, job.progress)),
      abandon: (): Promise<void> => plan.inCallerContext(() => plan.source.close()),
    });
    return stream.iterator() as AsyncIterableIterator<Outcome<Task, Awaited<Result>>>;
  }

  /** Changes `parallelism`, also during a run. No task fails because of it. */
  resize(parallelism: number): void {
    checkValue('parallelism', parallelism, this.#ownExecutor ? rules.size : rules.limit);
    this.#settings.quota.resize(parallelism);
    this.#ownExecutor?.resize(parallelism);
    for (const run of this.#log.activeRuns) run.refillSoon();
  }

  /**
   * Lets running tasks finish, and starts no other until `resume`, also of runs that begin meanwhile.
   * Resolves once none of this reactor's tasks is running and its checkpoints are synced.
   */
  async pause(): Promise<void> {
    this.#settings.quota.setPaused(true);
    await Promise.all(this.#log.activeRuns.map((run) => run.pause()));
  }

  resume(): void {
    this.#settings.quota.setPaused(false);
    for (const run of this.#log.activeRuns) run.resume();
  }

  /** Those of its own workers, or of its pool as a whole. */
  statistics(): Statistics {
    return this.#executor.statistics();
  }

  #start(plan: Plan, sink: Sink, showsProgress = false): Producer {
    let run: Run | undefined;
    const execute = async (): Promise<void> => {
      try {
        checkNesting();
        run = new Run(plan, this.#executor, sink, systemClock);
      } catch (error) {
        await plan.source.close().catch(() => undefined);
        throw error;
      }
      await this.#oversee(run, showsProgress);
    };
    return {
      ended: execute(),
      refillSoon: () => run?.refillSoon(),
      stop: (reason) => run?.stop(reason) ?? false,
    };
  }

  async #oversee(run: Run, showsProgress: boolean): Promise<void> {
    const log = this.#log;
    log.add(run);
    this.#unsettledRuns++;
    const display = showsProgress
      ? import('./status/terminal.js').then(({ show }) => show(() => log.snapshot(run)))
      : undefined;
    display?.catch((error: unknown) => run.stop(error));
    let state: 'finished' | 'stopped' = 'stopped';
    try {
      await run.execute();
      state = 'finished';
    } finally {
      if (--this.#unsettledRuns === 0) await this.#ownExecutor?.shrink(Infinity);
      const endDisplay = display && (await display.catch(() => undefined));
      const last = log.end(run, state);
      endDisplay?.(last);
    }
  }
}

/** An error that a source or a callback passes on from another run keeps that run's outcomes. */
function attachOutcomes(error: TaskError, value: Outcome[]): void {
  if (!Object.hasOwn(error, 'partialResults')) Object.defineProperty(error, 'partialResults', { value });
}
