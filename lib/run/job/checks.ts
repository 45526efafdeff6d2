import type { Writable } from 'node:stream';
import { EXECUTOR } from '../../executor/executor.js';
import { workerRules } from '../../executor/options.js';
import { checkOptions, isObject, type Rule, rules } from '../../support/check.js';
import { fileAccessOf } from './file-access.js';
import type { Job, ReactorOptions } from './options.js';

const poolRule: Rule = {
  expected: 'a Pool, a BullMQPool or an InProcessPool',
  accepts: (value) => isObject(value) && EXECUTOR in value,
};

export function checkReactorOptions(options: ReactorOptions): void {
  checkOptions('Reactor', options, {
    stopOnError: rules.boolean,
    // Only a pool sets a limit of its own.
    parallelism: isObject(options) && options.pool ? rules.limit : rules.size,
    resultTimeoutMs: rules.timeout,
    retries: rules.count,
    retryDelayMs: rules.delay,
    retryIf: rules.callback,
    pool: poolRule,
    ...workerRules,
  });
  const misplaced =
    options.pool && Object.keys(workerRules).find((name) => Reflect.get(options, name) !== undefined);
  if (misplaced)
    throw new TypeError(`"${misplaced}" cannot be used with "pool". Give it to the pool or its hosts.`);
}

/** Such as `1%` or `0.25%`. */
export const SHARE = /^(\d+)(?:\.(\d+))?%$/;

const maxFailuresRule: Rule = {
  expected: "a whole number from 0 up, or a share from '0%' to '100%'",
  type: 'number',
  accepts: (value) =>
    typeof value === 'string' ? SHARE.test(value) && parseFloat(value) <= 100 : rules.count.accepts(value),
};

const isIterable = (value: unknown): boolean => typeof value === 'object' && Symbol.iterator in Object(value);

export const isWritable = (value: unknown): value is Writable =>
  ['write', 'on'].every((name) => typeof Reflect.get(Object(value), name) === 'function');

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
  key: rules.callback,
  redoOnCodeChange: rules.boolean,
  incremental: rules.boolean,
  maxFailures: maxFailuresRule,
  total: rules.count,
  name: rules.text,
  onOutput: rules.callback,
  progress: rules.boolean,
  onProgress: rules.callback,
  onTaskError: rules.callback,
  onMessage: rules.callback,
};

const rulesOfMethod = {
  run: { ...jobRules, correlateTasksToResults: rules.boolean },
  runSettled: jobRules,
  stream: { ...jobRules, ordered: rules.boolean },
  results: { ...jobRules, ordered: rules.boolean },
  write: {
    ...jobRules,
    key: {
      expected: 'left out of write, which knows a task by its place in the input',
      accepts: () => false,
    },
    keepRemoved: rules.boolean,
    to: {
      expected: "a file from 'fork-reactor/files', such as jsonLines('out.jsonl')",
      accepts: (value: unknown) => fileAccessOf(value) !== undefined,
    },
    rejects: {
      expected: 'a path, a URL, or a stream such as process.stderr',
      accepts: (value: unknown) => rules.location.accepts(value) || isWritable(value),
    },
  },
  reduce: {
    ...jobRules,
    key: {
      expected: 'left out of reduce, which knows a task by its place in the input',
      accepts: () => false,
    },
    keepRemoved: rules.boolean,
    initial: { ...rules.any, expected: 'the total of no results, such as 0' },
    add: jobRules.action,
    merge: rules.callback,
  },
};

export type Method = keyof typeof rulesOfMethod;

/** Throws a `TypeError` or a `RangeError` that names the bad option. */
export function checkJob(method: Method, job: Job, stopOnError: boolean): void {
  checkOptions(method, job, rulesOfMethod[method], ['action', 'tasks', 'to', 'initial', 'add', 'merge']);
  if (job.incremental) checkIncremental(method, job);
  checkTogether(method, job, stopOnError);
}

function checkIncremental(method: Method, job: Job): void {
  const file = fileAccessOf(job.tasks);
  const refuse = (reason: string): never => {
    throw new TypeError(`"incremental" ${reason}`);
  };
  if (!file)
    refuse('compares files, so "tasks" must be paths(), lines(), jsonLines() or csv() over files on disk.');
  if (file!.hasRecords && method !== 'write' && method !== 'reduce')
    refuse(
      `with ${method} keeps one result for each file, so "tasks" must be paths(). For records, use write or reduce.`,
    );
  if (job.checkpoint === undefined) refuse('needs "checkpoint", where it remembers each file. Add that.');
  if (job.key) refuse('knows a task by its file, so it cannot go with "key". Leave that out.');
  if (job.only !== undefined)
    refuse('chooses the tasks itself, so it cannot go with "only". Leave that out.');
}

/** Refuses options that make no sense beside the others. */
function checkTogether(method: Method, job: Job, stopOnError: boolean): void {
  if (method === 'run' && job.only !== undefined && !Reflect.get(job, 'correlateTasksToResults')) {
    throw new TypeError(
      'With "only", bare results would not line up with the tasks. Set "correlateTasksToResults: true", or use runSettled.',
    );
  }
  if (Reflect.get(job, 'keepRemoved') && !job.incremental)
    throw new TypeError(
      '"keepRemoved" is about what an incremental job remembers, so it needs "incremental: true".',
    );
  if (job.key && job.checkpoint === undefined) {
    throw new TypeError(
      '"key" says how a checkpoint knows a task, so it needs "checkpoint". Add that, or leave "key" out.',
    );
  }
  if (job.redoOnCodeChange && job.checkpoint === undefined) {
    throw new TypeError(
      '"redoOnCodeChange" is about what a checkpoint has recorded, so it needs "checkpoint". Add that, or leave it out.',
    );
  }
  if (job.maxFailures !== undefined && stopOnError) {
    throw new TypeError(
      '"maxFailures" cannot be used with "stopOnError", under which the first failure ends the run. Give the reactor "stopOnError: false".',
    );
  }
}
