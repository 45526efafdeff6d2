import { type Action, toActionRef } from './action.js';
import type { CallSite } from './call-site.js';
import { checkOptions, describeValue, isRecord, type Rule, rules } from './check.js';
import type { TaskError } from './errors.js';
import { IndexSet } from './index-set.js';
import { EXECUTOR, type ReactorPool } from './pool/executor.js';
import { toPath, type WorkerOptions, workerRules } from './pool/options.js';
import type { Quota } from './pool/quota.js';
import { summarize } from './protocol/thrown.js';
import { encodeValue } from './protocol/write-value.js';
import { parseSequence, type Sequence } from './ranges.js';
import type { Plan } from './run/plan.js';
import { openSource } from './run/source.js';
import type { Progress } from './run/tally.js';

export interface ReactorOptions<StopOnError extends boolean = boolean> extends WorkerOptions {
  /** Whether the first failed task ends the run. If not, its result is `null`. @defaultValue true */
  stopOnError?: StopOnError | undefined;
  /** How many tasks run at once, over all runs. @defaultValue the CPUs this process may use; with `pool`, all it has */
  parallelism?: number | undefined;
  /** How long each task may run, from its own start. `Infinity` turns it off. @defaultValue 300000 */
  resultTimeoutMs?: number | undefined;
  /** How many more times a task is tried after a throw, a crash or a timeout. @defaultValue 0 */
  retries?: number | undefined;
  /** The wait before a task's first retry. It doubles each time, and holds no worker. @defaultValue 100 */
  retryDelayMs?: number | undefined;
  /** A `Pool` or `BullMQPool` to run on, which the reactor leaves open. @defaultValue workers of its own */
  pool?: ReactorPool | undefined;
}

export interface Job<Task = unknown, Result = unknown, Shared = unknown, State = unknown> {
  /** What is called with each task. */
  action: Action<Task, Result, Shared, State>;
  /** Any iterable or async iterable, except a string. It is pulled only as needed. */
  tasks: Iterable<Task> | AsyncIterable<Task>;
  /** Sent once to each worker, where it is `context.shared`. @defaultValue undefined */
  shared?: Shared;
  /** Stops the run, which rejects with its reason. */
  signal?: AbortSignal | undefined;
  /** The indexes to run, such as `'2,4:7,12:*'`. `run` takes it only with correlation. @defaultValue all */
  only?: IndexSet | string | Iterable<number> | undefined;
  /** A file that records successes, so that the same job run again does only the rest. @defaultValue none */
  checkpoint?: string | URL | undefined;
  /** Shows the run on stderr. @defaultValue false */
  progress?: boolean | undefined;
  /** Called about ten times a second, and once at the end. */
  onProgress?: ((progress: Progress) => unknown) | undefined;
  /** Called for each task that has failed for the last time. */
  onTaskError?: ((error: TaskError) => unknown) | undefined;
  /** Called for each `context.notify(message)`. */
  onMessage?(message: unknown, index: number): unknown;
}

const poolRule: Rule = {
  expected: 'a Pool or a BullMQPool',
  accepts: (value) => isRecord(value) && EXECUTOR in value,
};

export function checkReactorOptions(options: ReactorOptions): void {
  checkOptions('Reactor', options, {
    stopOnError: rules.boolean,
    // Only a pool sets a limit of its own.
    parallelism: isRecord(options) && options.pool ? rules.limit : rules.size,
    resultTimeoutMs: rules.timeout,
    retries: rules.count,
    retryDelayMs: rules.delay,
    pool: poolRule,
    ...workerRules,
  });
  const misplaced =
    options.pool && Object.keys(workerRules).find((name) => Reflect.get(options, name) !== undefined);
  if (misplaced)
    throw new TypeError(`"${misplaced}" cannot be used with "pool". Give it to the pool or its hosts.`);
}

const isIterable = (value: unknown): boolean => typeof value === 'object' && Symbol.iterator in Object(value);

const jobRules: Record<keyof Job, Rule> = {
  action: { ...rules.any, expected: 'a function, a path, a URL or { module, export }' },
  tasks: {
    expected: 'an array, or another iterable or async iterable that is not a string',
    accepts: (value) =>
      !(value instanceof String) && (isIterable(value) || Symbol.asyncIterator in Object(value)),
  },
  shared: rules.any,
  signal: rules.signal,
  only: {
    expected: 'an IndexSet, its text, or numbers',
    accepts: (value) => typeof value === 'string' || isIterable(value),
  },
  checkpoint: rules.location,
  progress: rules.boolean,
  onProgress: rules.callback,
  onTaskError: rules.callback,
  onMessage: rules.callback,
};

const rulesOfMethod = {
  run: { ...jobRules, correlateTasksToResults: rules.boolean },
  runSettled: jobRules,
  stream: { ...jobRules, ordered: rules.boolean },
};

export interface RunSettings {
  stopOnError: boolean;
  resultTimeoutMs: number;
  retries: number;
  retryDelayMs: number;
  quota: Quota;
}

/** Checks a job and captures what it holds. It pulls no task. */
export function planJob(
  method: keyof typeof rulesOfMethod,
  job: Job,
  settings: RunSettings,
  site: CallSite,
): Plan {
  checkOptions(method, job, rulesOfMethod[method], ['action', 'tasks']);
  if (method === 'run' && job.only !== undefined && !Reflect.get(job, 'correlateTasksToResults')) {
    throw new TypeError(
      'With "only", bare results would not line up with the tasks. Set "correlateTasksToResults: true", or use runSettled.',
    );
  }
  const { stopOnError, retries, retryDelayMs, resultTimeoutMs: timeoutMs, quota } = settings;
  const { signal, onProgress, onTaskError, onMessage } = job;
  site.capture();
  const action = toActionRef(job.action);
  const haltFrom = stopOnError ? Math.min(retries + 1, Number.MAX_SAFE_INTEGER) : Infinity;
  return {
    work: { action, shared: encodeShared(job.shared), callers: site.files(), timeoutMs, haltFrom, quota },
    checkpoint: job.checkpoint && toPath(job.checkpoint),
    source: openSource(job.tasks, job.only === undefined ? undefined : toSequence(job.only)),
    site,
    stopOnError,
    retries,
    retryDelayMs,
    signal,
    onProgress,
    onTaskError,
    onMessage,
  };
}

function encodeShared(shared: unknown): Buffer {
  try {
    return encodeValue(shared);
  } catch (cause) {
    const remedy = "Pass plain data, and build the rest in the `setup` of the action's module.";
    throw new TypeError(`"shared" cannot be cloned (${summarize(cause)}). ${remedy}`, { cause });
  }
}

function toSequence(only: string | Iterable<number>): Sequence {
  try {
    return parseSequence(typeof only === 'string' ? only : IndexSet.from(only).toString());
  } catch (cause) {
    const Refusal = cause instanceof RangeError ? RangeError : TypeError;
    throw new Refusal(`"only" cannot be ${describeValue(only)}. ${(cause as Error).message}`, { cause });
  }
}
