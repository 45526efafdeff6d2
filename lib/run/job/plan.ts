import { AsyncResource } from 'node:async_hooks';
import { isDeepStrictEqual } from 'node:util';
import { toActionRef } from '../../action.js';
import { lossWarning } from '../../codec/loss.js';
import { readValue } from '../../codec/read-value.js';
import { summarize } from '../../codec/summary.js';
import { encodeValue } from '../../codec/write-value.js';
import type { RunSpec } from '../../executor/executor.js';
import type { Quota } from '../../executor/quota.js';
import { encodeShared } from '../../executor/shared.js';
import { createWarn } from '../../executor/warnings.js';
import { IndexSet } from '../../index-set.js';
import type { AnyFunction } from '../../protocol/definition.js';
import { checkTotal } from '../../protocol/fold.js';
import type { Warn } from '../../protocol/messages.js';
import type { CallSite } from '../../support/call-site.js';
import { describeValue } from '../../support/check.js';
import { toPath } from '../../support/paths.js';
import { preview } from '../../support/preview.js';
import { print } from '../../support/print.js';
import { countMembers, formatSequence, parseSequence, type Sequence } from '../../support/ranges.js';
import { openCursor, rangesOf } from '../source/cursor.js';
import type { Source } from '../source/source.js';
import { ValueSource } from '../source/value-source.js';
import type { OpenResults, StorePlan } from '../store/store.js';
import { checkJob, isWritable, type Method } from './checks.js';
import { type Destination, fileAccessOf } from './file-access.js';
import type { Job, ReactorOptions, ReduceFields, WriteFields } from './options.js';

/** What a reactor gives to all its runs. */
export interface RunSettings {
  stopOnError: boolean;
  resultTimeoutMs: number;
  retries: number;
  retryDelayMs: number;
  retryIf: ReactorOptions['retryIf'];
  quota: Quota;
}

/** All that one run is to do: the user's job, checked and with its defaults filled in. */
export interface Plan
  extends
    RunSettings,
    StorePlan,
    Pick<
      Job,
      | 'name'
      | 'signal'
      | 'key'
      | 'maxFailures'
      | 'progress'
      | 'onProgress'
      | 'onTaskError'
      | 'onMessage'
      | 'onOutput'
    > {
  readonly spec: Omit<RunSpec, 'onOutput' | 'onVersion' | 'unpulledCount'>;
  readonly site: CallSite;
  /** How many tasks will be selected, as far as is known at the start. */
  readonly expectedTotal: number | undefined;
  /** No more tasks than this will be selected. It is `Infinity` unless that is certain. */
  readonly maxTotal: number;
  /** Only for `write`. */
  readonly output: Destination | undefined;
  /** Only with `incremental`. */
  readonly openResults: OpenResults | undefined;
  /** Only for `reduce`. */
  readonly merge: ReduceFields['merge'] | undefined;
  /** Whether a run that stops for a failure first finishes the tasks before it. */
  readonly stopsInOrder: boolean;
  /** Calls the user's code in the async context of the run's caller. A shared pool's events come in that of another run. */
  inCallerContext<T>(fn: () => T): T;
}

/** Checks a job and captures what it holds. It pulls no task. */
export function planJob(
  method: Method,
  job: Job & Partial<Omit<WriteFields & ReduceFields, 'key'>>,
  settings: RunSettings,
  site: CallSite,
): Plan {
  checkJob(method, job, settings.stopOnError);
  const { stopOnError, retries, retryIf, resultTimeoutMs: timeoutMs, quota } = settings;
  const {
    name,
    signal,
    key,
    maxFailures,
    progress,
    onProgress,
    onTaskError,
    onMessage,
    incremental,
    keepRemoved,
  } = job;
  site.capture();
  const action = toActionRef(job.action);
  const warn = createWarn(name);
  const output = fileAccessOf(job.to)?.asOutput(job);
  const fold = method === 'reduce' ? foldSpecOf(job as ReduceFields, warn) : undefined;
  const stopsInOrder = !!(output ?? fold);
  const rejects = isWritable(job.rejects) ? job.rejects : job.rejects && toPath(job.rejects as string | URL);
  if (rejects && stopOnError) warnOfIdleRejects(warn);
  const divertsOutput = !job.onOutput && !!output?.takesStdout(rejects);
  const onOutput = divertsOutput ? printToStderr : job.onOutput;
  const callerContext = new AsyncResource('fork-reactor.run');
  // A `write` finishes the tasks before a failure, so its executor must not stop at the failure.
  const stopAtAttempt =
    stopOnError && !stopsInOrder ? Math.min(retries + 1, Number.MAX_SAFE_INTEGER) : Infinity;
  const shared = encodeShared(job.shared, warn);
  const only = job.only === undefined ? undefined : toSequence(job.only);
  const file = fileAccessOf(job.tasks);
  const source: Source =
    file?.read(rangesOf(only), warn) ?? new ValueSource(openCursor(job.tasks, only, warn), !!only, warn);
  const checkpoint = job.checkpoint && toPath(job.checkpoint);
  const { hasDialect = false, hasPathKeys = false } = source;
  const needsVersion = job.checkpoint !== undefined;
  const hashesRecords = needsVersion && !!file?.hasRecords && !incremental;
  return {
    ...settings,
    ...{ name, signal, key, maxFailures, progress, onProgress, onTaskError, onMessage, onOutput },
    spec: {
      action,
      fn: typeof job.action === 'function' ? (job.action as AnyFunction) : undefined,
      mayStopSooner: stopOnError && (retryIf !== undefined || stopsInOrder),
      shared,
      warn,
      callers: site.files(),
      timeoutMs,
      stopAtAttempt,
      quota,
      formats:
        output || file?.hasRecords
          ? { output: output?.format, takesText: true, hashesRecords, hasDialect, hasPathKeys }
          : undefined,
      fold,
      needsVersion,
      divertsOutput,
    },
    checkpoint,
    output,
    merge: job.merge,
    stopsInOrder,
    rejects,
    redoOnCodeChange: !!(job.redoOnCodeChange || incremental),
    incremental,
    keepRemoved,
    openResults: incremental ? file?.openResults : undefined,
    only: only && formatSequence(only),
    maxTotal: source.total ?? (only && !only.hasLast ? countMembers(only.ranges) : Infinity),
    source,
    site,
    inCallerContext: (fn) => callerContext.runInAsyncScope(fn),
    expectedTotal:
      source.total ?? (only && job.total !== undefined ? countMembers(only.ranges, job.total) : job.total),
  };
}

/** Lists the files that the tasks come from, and throws if the job's own files are among them. */
export async function openFiles({ source, checkpoint, rejects, output }: Plan): Promise<void> {
  const files = source.files!;
  await files.open();
  for (const [option, path] of Object.entries({ checkpoint, rejects }))
    if (typeof path === 'string') files.checkApart(option, path);
  await output?.checkInputs(files, { checkpoint, rejects });
}

function warnOfIdleRejects(warn: Warn): void {
  const message =
    '"rejects" will never get a line, since with "stopOnError" the first failure ends the run. ' +
    'Give the reactor "stopOnError: false", or leave "rejects" out.';
  warn({ cause: 'rejects unused', message });
}

function printToStderr(text: string): Promise<void> {
  return new Promise((resolve) => print(process.stderr, text, resolve));
}

function toSequence(only: string | Iterable<number>): Sequence {
  try {
    return parseSequence(typeof only === 'string' ? only : IndexSet.from(only).toString());
  } catch (cause) {
    const Refusal = cause instanceof RangeError ? RangeError : TypeError;
    throw new Refusal(`"only" cannot be ${describeValue(only)}. ${(cause as Error).message}`, { cause });
  }
}

/** Captures what a `reduce` sends to its workers, or throws a `TypeError`. */
export function foldSpecOf(
  { initial, add, merge, incremental }: ReduceFields & Pick<Job, 'incremental'>,
  warn: Warn,
): RunSpec['fold'] {
  let encoded: Buffer;
  try {
    encoded = encodeValue(initial, (loss) => warn(lossWarning('"initial"', loss)));
  } catch (cause) {
    throw new TypeError(
      `"initial" cannot be cloned: ${summarize(cause instanceof Error ? cause.message : cause)}`,
      { cause },
    );
  }
  const copy = (): unknown => readValue(encoded);
  const twice = checkTotal('merge', merge(copy(), copy()), initial);
  if (!isDeepStrictEqual(readValue(encodeValue(twice)), copy())) {
    throw new TypeError(
      `"initial" is not neutral: merge(initial, initial) gives ${preview(twice)}, and not ${preview(initial)}. Workers start ` +
        'every range of tasks from it, so it would be counted many times. Start from an empty total, such as 0, and add ' +
        'your starting value to what reduce gives.',
    );
  }
  const fn = typeof add === 'function' ? add : undefined;
  return { add: toActionRef(add, 'add'), initial: encoded, fn, spansRanges: !incremental };
}
