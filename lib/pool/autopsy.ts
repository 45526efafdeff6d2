import { type ActionLoadError, WorkerStartError } from '../errors.js';
import { decodeThrown, summarize } from '../protocol/thrown.js';
import type { Failure } from './executor.js';
import type { Job } from './job.js';
import type { Limits } from './options.js';
import { describeExit, type Exit, wasKilledFromOutside } from './process.js';
import type { Verdict, WorkerState } from './worker-state.js';

export interface Death {
  state: WorkerState;
  exit: Exit;
  verdict: Verdict | undefined;
  /** The uncaught error that it reported last. */
  thrown: Buffer | undefined;
  pid: number | undefined;
  /** It has done nothing before, so no earlier work can be the cause. */
  wasFresh: boolean;
}

/** What follows from a death. */
export type Finding =
  | { kind: 'harmless' }
  | { kind: 'taskFailed'; failure: Failure }
  | { kind: 'cannotStart'; error: WorkerStartError }
  | { kind: 'cannotLoad'; job: Job; error: ActionLoadError }
  | { kind: 'teardownFailed'; reason: string };

/** Decides whom a death is blamed on. `maxStrikes` ends a loop of workers that are lost before any task. */
export function examine(death: Death, limits: Limits, maxStrikes: number): Finding {
  const { state, exit, verdict, thrown, pid } = death;
  if (verdict === 'dismissed') return { kind: 'harmless' };
  const how = thrown
    ? `crashed on an uncaught error: ${summarize(decodeThrown(thrown))}`
    : describeExit(exit);
  const isOwnFault = verdict === undefined && !wasKilledFromOutside(exit);
  const strikesOut = (job: Job): boolean => death.wasFresh && ++job.strikes > maxStrikes;
  const startTimeout = `${limits.startTimeoutMs} ms (see "startTimeoutMs")`;

  switch (state.kind) {
    case 'starting': {
      if (!verdict && !isOwnFault && state.job && !strikesOut(state.job)) return { kind: 'harmless' };
      const reason = verdict ? `was not ready after ${startTimeout}` : how;
      const message = `Cannot start a worker: it ${reason}.\n${exit.stderr}`.trim();
      const cause = exit.error ?? (thrown && decodeThrown(thrown));
      return { kind: 'cannotStart', error: new WorkerStartError(message, cause ? { cause } : {}) };
    }
    case 'opening': {
      const { job } = state;
      const isCertain = state.hasBegun && (verdict !== undefined || (isOwnFault && death.wasFresh));
      if (!isCertain && !strikesOut(job)) return { kind: 'harmless' };
      const reason = verdict
        ? `it had not loaded after ${startTimeout}`
        : `while loading it, the worker ${how}`;
      return { kind: 'cannotLoad', job, error: job.scope.loadError(reason, thrown) };
    }
    case 'running': {
      const { job, batch } = state;
      if (batch.running) {
        const { exitCode, signal } = exit;
        const failure: Failure =
          verdict === 'timeout'
            ? { kind: 'timeout', timeoutMs: job.terms.timeoutMs, pid }
            : { kind: 'crash', how, exitCode, signal, thrown, pid };
        return { kind: 'taskFailed', failure };
      }
      if (batch.finished > 0 || !strikesOut(job)) return { kind: 'harmless' };
      const reason = `one worker after another ${verdict ? 'got stuck' : how} before its first task`;
      return { kind: 'cannotLoad', job, error: job.scope.loadError(reason, thrown) };
    }
    case 'closing': {
      const late = `it was not done after ${limits.gracePeriodMs} ms (see "gracePeriodMs")`;
      return { kind: 'teardownFailed', reason: verdict ? late : `the worker ${how}` };
    }
    default:
      return { kind: 'harmless' };
  }
}
