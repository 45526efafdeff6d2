import { toActionRef } from './action.js';
import type { CallSite } from './call-site.js';
import { checkOptions, describeValue, type Rule, rules } from './check.js';
import { IndexSet } from './index-set.js';
import type { Job } from './options.js';
import { toPath } from './pool/options.js';
import type { Quota } from './pool/quota.js';
import { summarize } from './protocol/thrown.js';
import { encodeValue } from './protocol/write-value.js';
import { parseSequence, type Sequence } from './ranges.js';
import type { Plan } from './run/plan.js';
import { openSource } from './run/source.js';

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
