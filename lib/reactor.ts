import { checkNesting } from './action.js';
import { type Outcome, ReactorError } from './errors.js';
import { EXECUTOR, type Executor, type Statistics } from './executor/executor.js';
import { engine, totals } from './load-engine.js';
import type { LocalExecutor } from './local/index.js';
import type { Method } from './run/job/checks.js';
import type { WritingStore } from './run/job/file-access.js';
import type { CheckedJob, FieldOf, RunResult, Setting, StreamOutcome } from './run/job/method-types.js';
import type {
  Added,
  Job,
  ReactorOptions,
  ReduceFields,
  WriteFields,
  WriteSummary,
} from './run/job/options.js';
import type { CheckedOutput } from './run/job/output-types.js';
import type { Plan, RunSettings } from './run/job/plan.js';
import type { Run } from './run/run.js';
import { RUN_LOG, RunLog, type WatchedReactor } from './run/run-log.js';
import type { OutcomeStream, Producer } from './run/store/outcome-stream.js';
import type { Store } from './run/store/store.js';
import { CallSite } from './support/call-site.js';
import { checkValue, rules } from './support/check.js';

interface Correlated {
  /** Gives `[task, result]` pairs in the place of results. @defaultValue false */
  correlateTasksToResults?: boolean | undefined;
}

interface Ordered {
  /** Input order, or else the order of finishing. @defaultValue true */
  ordered?: boolean | undefined;
}

/**
 * Runs an action over tasks in forked processes. It can be used again, and for several runs at once.
 * Its own workers start with its first run, and have exited before its last run settles.
 *
 * As a parameter's type, a plain `Reactor` takes any reactor, and gives results the type that they have by default.
 * Write `Reactor<boolean>` to be reminded that one may be `null`, or `Reactor<true>` to insist on `stopOnError`.
 */
export class Reactor<StopOnError extends boolean = never> {
  readonly #settings: RunSettings;
  readonly #executor: Executor;
  /** Its own workers, unless it was given a pool. */
  readonly #ownExecutor: LocalExecutor | undefined;
  readonly #log = new RunLog();
  #unsettledRuns = 0;

  constructor(options: ReactorOptions<StopOnError> = {}) {
    const { checkReactorOptions, createLocalExecutor, DEFAULT_TIMEOUT_MS, Quota } = engine();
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

  get stopOnError(): Setting<StopOnError> {
    return this.#settings.stopOnError as Setting<StopOnError>;
  }

  get parallelism(): number {
    const { limit } = this.#settings.quota;
    return limit === Infinity ? this.#executor.size : limit;
  }

  get resultTimeoutMs(): number {
    return this.#settings.resultTimeoutMs;
  }

  /** Gives `[task, result]` pairs, in input order. */
  run<
    Task,
    Result = unknown,
    Shared = unknown,
    State = unknown,
    Given extends FieldOf<Correlated> = FieldOf<Correlated>,
  >(
    job: CheckedJob<Task, Result, Shared, State, Given> & { correlateTasksToResults: true },
  ): Promise<[Task, RunResult<Result, StopOnError>][]>;
  /**
   * Gives the results, in input order.
   *
   * @example
   * const doubled = await new Reactor().run({ action: (n) => 2 * n, tasks: [1, 2, 3] });
   */
  run<
    Task,
    Result = unknown,
    Shared = unknown,
    State = unknown,
    Given extends FieldOf<Correlated> = FieldOf<Correlated>,
  >(
    job: CheckedJob<Task, Result, Shared, State, Given> & {
      correlateTasksToResults?: false | undefined;
      only?: undefined;
    },
  ): Promise<RunResult<Result, StopOnError>[]>;
  run<
    Task,
    Result = unknown,
    Shared = unknown,
    State = unknown,
    Given extends FieldOf<Correlated> = FieldOf<Correlated>,
  >(
    job: CheckedJob<Task, Result, Shared, State, Given> & { correlateTasksToResults: boolean },
  ): Promise<RunResult<Result, StopOnError>[] | [Task, RunResult<Result, StopOnError>][]>;
  async run(job: Job & Correlated): Promise<unknown[]> {
    const plan = this.#plan('run', job);
    const correlates = job.correlateTasksToResults === true;
    return this.#collect(plan, correlates || plan.stopOnError, correlates ? 'pairs' : 'results');
  }

  /**
   * Gives every task's outcome, in input order. It carries on past failures, whatever `stopOnError` says.
   *
   * @example
   * for (const outcome of await reactor.runSettled({ action: (text) => JSON.parse(text), tasks: ['1', '{'] }))
   *   if (outcome.status === 'rejected') console.error(outcome.task, outcome.reason.message);
   */
  async runSettled<
    Task,
    Result = unknown,
    Shared = unknown,
    State = unknown,
    Given extends FieldOf = FieldOf,
  >(job: CheckedJob<Task, Result, Shared, State, Given>): Promise<Outcome<Task, Awaited<Result>>[]> {
    const plan = this.#plan('runSettled', job as Job, { ...this.#settings, stopOnError: false });
    return (await this.#collect(plan, true, 'outcomes')) as Outcome<Task, Awaited<Result>>[];
  }

  /**
   * Gives outcomes as they are read, in bounded memory. The run starts with the first read, and
   * leaving the loop stops it. With `stopOnError` it throws the first failure.
   *
   * @example
   * for await (const { task, value } of reactor.stream({ action: (n) => n ** 2, tasks: [1, 2, 3] })) console.log(task, value);
   */
  stream<
    Task,
    Result = unknown,
    Shared = unknown,
    State = unknown,
    Given extends FieldOf<Ordered> = FieldOf<Ordered>,
  >(
    job: CheckedJob<Task, Result, Shared, State, Given> & Ordered,
  ): AsyncIterableIterator<StreamOutcome<Task, Awaited<Result>, StopOnError>> {
    return this.#stream('stream', job as Job) as AsyncIterableIterator<never>;
  }

  /**
   * As `stream`, but it gives the results themselves, so it can be the `tasks` of another run.
   * Without `stopOnError`, failed tasks are left out.
   *
   * @example
   * let total = 0;
   * for await (const square of reactor.results({ action: (n) => n ** 2, tasks: [1, 2, 3] })) total += square;
   */
  results<
    Task,
    Result = unknown,
    Shared = unknown,
    State = unknown,
    Given extends FieldOf<Ordered> = FieldOf<Ordered>,
  >(job: CheckedJob<Task, Result, Shared, State, Given> & Ordered): AsyncIterableIterator<Awaited<Result>> {
    return this.#stream('results', job as Job) as AsyncIterableIterator<Awaited<Result>>;
  }

  /**
   * Writes the results to a file, in input order. `undefined` writes no record, and a generator one for each `yield`.
   * With a `checkpoint`, each is written exactly once, however often the job is killed and run again.
   *
   * @example
   * const { written } = await reactor.write({
   *   action: (row) => ({ id: row.id, total: Number(row.price) * Number(row.count) }),
   *   tasks: csv('orders.csv'),
   *   to: jsonLines('totals.jsonl'),
   *   checkpoint: 'totals.checkpoint',
   * });
   */
  async write<
    Task,
    Result = unknown,
    Shared = unknown,
    State = unknown,
    Given extends FieldOf<WriteFields> = FieldOf<WriteFields>,
    To = unknown,
    AtCall = unknown,
  >(
    job: CheckedJob<Task, Result, Shared, State, Given> &
      WriteFields &
      CheckedOutput<Task, Result, To, AtCall>,
  ): Promise<WriteSummary> {
    const plan = this.#plan('write', job as Job);
    let store: WritingStore | undefined;
    const { run, ended } = this.#start(
      plan,
      () => (store = plan.output!.createStore(plan, engine().systemClock)),
    );
    await ended;
    const { succeeded, failed, restored } = run!.counter.progress();
    const { written, fileCounts: files } = store!;
    return { succeeded, failed, restored, written, ...(files && { files }) };
  }

  /**
   * Adds the results up, in input order. Workers fold those of each range of tasks with `add`, and `merge` joins the
   * ranges. If a worker dies, the tasks that were only in its total run again, so keep side effects out of the action.
   * A generator adds each value that it yields, and none if it throws. `add` gets each result itself and no copy, so
   * the action must not change an object later that `add` has kept.
   *
   * @example
   * const revenue = await reactor.reduce({
   *   action: (row) => Number(row.cents),
   *   tasks: csv('orders.csv'),
   *   initial: 0,
   *   add: (sum, cents) => sum + cents,
   *   merge: (earlier, later) => earlier + later,
   * });
   */
  async reduce<
    Task,
    Total,
    Result = unknown,
    Shared = unknown,
    State = unknown,
    Given extends FieldOf<ReduceFields> = FieldOf<ReduceFields>,
  >(
    job: CheckedJob<Task, Result, Shared, State, Given> & ReduceFields<Total, Added<Result>>,
  ): Promise<Total> {
    const plan = this.#plan('reduce', job as Job);
    const { store, target } = totals().createTotalStore(plan, engine().systemClock);
    await this.#start(plan, () => store).ended;
    return target.total as Total;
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

  /** Counts its own workers and their waiting tasks, or those of its pool as a whole. */
  statistics(): Statistics {
    return this.#executor.statistics();
  }

  #plan(method: Method, job: Job, settings = this.#settings): Plan {
    return engine().planJob(method, job, settings, new CallSite(Reactor.prototype[method]));
  }

  async #collect(
    plan: Plan,
    needsTasks: boolean,
    form: 'results' | 'pairs' | 'outcomes',
  ): Promise<unknown[]> {
    const { Collector, ValueStore } = engine();
    const collector = new Collector(plan.source, needsTasks);
    try {
      await this.#start(plan, () => new ValueStore(plan, collector)).ended;
      return collector[form]();
    } catch (error) {
      if (error instanceof ReactorError) attachOutcomes(error, collector.outcomes());
      throw error;
    } finally {
      plan.source.forgetKept?.();
    }
  }

  #stream(method: 'stream' | 'results', job: Job & Ordered): AsyncIterableIterator<unknown> {
    const { OutcomeStream, ValueStore } = engine();
    const plan = this.#plan(method, job);
    const stream: OutcomeStream = new OutcomeStream(plan, {
      gives: method === 'stream' ? 'outcomes' : 'results',
      isOrdered: job.ordered ?? true,
      start: () => this.#start(plan, () => new ValueStore(plan, stream)),
    });
    return stream.iterator();
  }

  #start(plan: Plan, createStore: () => Store): Producer & { run?: Run } {
    const { Run, systemClock } = engine();
    try {
      checkNesting();
      const run = new Run(plan, this.#executor, createStore(), systemClock);
      return { run, ended: this.#oversee(run) };
    } catch (error) {
      const refuse = (): Promise<never> => Promise.reject(error);
      return { ended: plan.source.close().then(refuse, refuse) };
    }
  }

  async #oversee(run: Run): Promise<void> {
    const log = this.#log;
    log.add(run);
    this.#unsettledRuns++;
    const display = run.plan.progress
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

/** An error that has outcomes already came from another run, through a source or a callback, and keeps them. */
function attachOutcomes(error: ReactorError, value: Outcome[]): void {
  if (value.length > 0 && !Object.hasOwn(error, 'partialResults'))
    Object.defineProperty(error, 'partialResults', { value });
}
