import { statSync } from 'node:fs';
import { isObject, type Rule, rules } from '../support/check.js';
import { toPath } from '../support/paths.js';

export const DEFAULT_TIMEOUT_MS = 300_000;
export const DEFAULT_GRACE_PERIOD_MS = 2000;
export const DEFAULT_START_TIMEOUT_MS = 60_000;

/** How worker processes are started, replaced and stopped. */
export interface WorkerOptions {
  /** From asking a worker to stop until it is killed. @defaultValue 2000 */
  gracePeriodMs?: number | undefined;
  /** How long a worker may take to start, and again to load and set up an action. @defaultValue 60000 */
  startTimeoutMs?: number | undefined;
  /** A worker whose JavaScript heap outgrows this crashes. @defaultValue Node's own limit */
  maxHeapMb?: number | undefined;
  /** A worker whose resident memory, with that of the programs it has started, passes this is killed, which fails its task. Only on Linux. @defaultValue Infinity */
  maxMemoryMb?: number | undefined;
  /** A worker is replaced after this many tasks. @defaultValue Infinity */
  maxTasksPerWorker?: number | undefined;
  /** A worker is replaced, between tasks, once its resident memory is above this. @defaultValue Infinity */
  recycleAboveMb?: number | undefined;
  /**
   * Whether a worker is replaced after one of its tasks has thrown.
   * @defaultValue only after an error that can leave a process unusable: a WebAssembly trap, `EMFILE` or a failed allocation
   */
  recycleOnError?: boolean | undefined;
  /** Node's flags for workers. @defaultValue this process's, less those for debugging, watching, testing and `-e` */
  execArgv?: readonly string[] | undefined;
  /** Added to this process's environment; `undefined` removes a variable. @defaultValue nothing added */
  env?: Readonly<Record<string, string | undefined>> | undefined;
  /** The workers' working directory. @defaultValue this process's */
  cwd?: string | URL | undefined;
}

export interface CallOptions {
  /** Rejects the call with its reason, and stops the task if it has started. */
  signal?: AbortSignal | undefined;
  /** How long the task may run, from its start. `Infinity` turns it off. @defaultValue 300000 */
  timeoutMs?: number | undefined;
  /** Waiting calls with a higher one go first. Runs have 0. @defaultValue 0 */
  priority?: number | undefined;
}

export const callRules = { signal: rules.signal, timeoutMs: rules.timeout, priority: rules.number };

export const workerRules: Record<keyof WorkerOptions, Rule> = {
  gracePeriodMs: rules.delay,
  startTimeoutMs: rules.timeout,
  maxHeapMb: rules.size,
  maxMemoryMb: rules.megabytes,
  maxTasksPerWorker: rules.limit,
  recycleAboveMb: rules.megabytes,
  recycleOnError: rules.boolean,
  execArgv: {
    expected: 'an array of strings',
    accepts: (value) => Array.isArray(value) && value.every((flag) => typeof flag === 'string'),
  },
  env: {
    expected: 'an object whose values are strings',
    accepts: (value) =>
      isObject(value) && Object.values(value).every((text) => text === undefined || typeof text === 'string'),
  },
  cwd: {
    expected: 'the path or URL of an existing folder',
    accepts(value) {
      try {
        return rules.location.accepts(value) && statSync(toPath(value as string)).isDirectory();
      } catch {
        return false;
      }
    },
  },
};

/** The options that the dispatcher applies itself. */
export interface WorkerLimits {
  gracePeriodMs: number;
  startTimeoutMs: number;
  maxTasksPerWorker: number;
  maxMemoryMb: number;
}

export function workerLimitsOf(options: WorkerOptions): WorkerLimits {
  return {
    gracePeriodMs: options.gracePeriodMs ?? DEFAULT_GRACE_PERIOD_MS,
    startTimeoutMs: options.startTimeoutMs ?? DEFAULT_START_TIMEOUT_MS,
    maxTasksPerWorker: options.maxTasksPerWorker ?? Infinity,
    maxMemoryMb: options.maxMemoryMb ?? Infinity,
  };
}
