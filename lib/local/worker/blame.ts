import { summarize } from '../../codec/summary.js';
import { decodeThrown } from '../../codec/thrown.js';
import { type ActionLoadError, WorkerStartError } from '../../errors.js';
import type { Failure } from '../../executor/executor.js';
import type { WorkerLimits } from '../../executor/options.js';
import { describeExit, wasKilledFromOutside } from '../../process/process.js';
import type { Warn, Warning } from '../../protocol/messages.js';
import type { Lane } from '../lane/lane.js';
import type { SentBatch } from './sent-batch.js';
import type { Death } from './worker-state.js';

/** What follows from a death. */
export type Blame =
  | { kind: 'nobody' }
  /** A new worker died before its first task. Nothing fails unless that keeps happening to the lane. */
  | { kind: 'workerLost'; lane: Lane }
  | { kind: 'taskFailed'; batch: SentBatch; index: number; failure: Failure }
  | { kind: 'cannotStart'; error: WorkerStartError }
  | { kind: 'cannotLoad'; lane: Lane; error: ActionLoadError }
  | { kind: 'warning'; warn: Warn; warning: Warning };

const NOBODY: Blame = { kind: 'nobody' };
const MAY_BE_EARLIER =
  'An earlier task on that worker may have caused it, with something that it did not await.';

/**
 * Decides whom a death is blamed on, and changes nothing.
 * Once a lane has lost `maxLostWorkers` new workers in a row before any task, it fails instead of forking for ever.
 */
export function blameFor(death: Death, limits: WorkerLimits, maxLostWorkers: number): Blame {
  const { state, exit, killReason, crash, pid, wasFresh } = death;
  const thrown = crash?.thrown;
  if (killReason === 'unwanted') return NOBODY;
  const how = describeDeath(death);
  const isOverdue = killReason === 'overdue' || killReason === 'timeout';
  const isOwnFault = killReason === undefined && !wasKilledFromOutside(exit);
  const startTimeout = `${limits.startTimeoutMs} ms (see "startTimeoutMs")`;
  const ifRepeated = (lane: Lane, blame: Blame): Blame => {
    if (!wasFresh) return NOBODY;
    return lane.lostWorkerCount < maxLostWorkers ? { kind: 'workerLost', lane } : blame;
  };
  const cannotLoad = (lane: Lane, reason: string): Blame => ({
    kind: 'cannotLoad',
    lane,
    error: lane.action.loadError(reason, thrown),
  });

  switch (state.kind) {
    case 'starting': {
      const reason = isOverdue ? `was not ready after ${startTimeout}` : how;
      const message = `Cannot start a worker: it ${reason}.\n${exit.stderr}`.trim();
      const cause = exit.error ?? (thrown && decodeThrown(thrown));
      const blame: Blame = {
        kind: 'cannotStart',
        error: new WorkerStartError(message, cause ? { cause } : {}),
      };
      return killReason || isOwnFault || !state.lane ? blame : ifRepeated(state.lane, blame);
    }
    case 'opening': {
      const reason = isOverdue
        ? `it had not loaded after ${startTimeout}`
        : `while loading it, the worker ${how}`;
      const blame = cannotLoad(state.lane, reason);
      // Otherwise the cause may be a kill from outside or an earlier task, and a new worker may well load the action.
      const isCertain =
        state.hasBegun && (isOverdue || (wasFresh && (isOwnFault || killReason === 'memory')));
      return isCertain ? blame : ifRepeated(state.lane, blame);
    }
    case 'running': {
      const { lane, batch } = state;
      if (batch.running) {
        const { exitCode, signal } = exit;
        const hint = crash && !crash.isOwn && !wasFresh ? `\n${MAY_BE_EARLIER}` : '';
        const failure: Failure =
          killReason === 'timeout'
            ? { kind: 'timeout', timeoutMs: lane.limits.timeoutMs, pid, whereabouts: exit.trace }
            : { kind: 'crash', how: how + hint, exitCode, signal, thrown, pid };
        return { kind: 'taskFailed', batch, index: batch.running.index, failure };
      }
      const reason = `one worker after another ${isOverdue ? 'got stuck' : how} before its first task`;
      return ifRepeated(lane, cannotLoad(lane, reason));
    }
    case 'closing': {
      const late = `it was not done after ${limits.gracePeriodMs} ms (see "gracePeriodMs")`;
      const warning = state.action.teardownWarning(isOverdue ? late : `the worker ${how}`);
      return { kind: 'warning', warn: state.action.settings.warn, warning };
    }
    case 'exiting': {
      if (!state.isFlushing || (!killReason && !crash)) return NOBODY;
      const end = isOverdue ? `was killed after ${limits.gracePeriodMs} ms (see "gracePeriodMs")` : how;
      const message =
        `A worker ${end} while writes or programs that its tasks had started were unfinished, ` +
        'so their output may be cut off. Await all that a task starts, or end it in `teardown`.';
      return { kind: 'warning', warn: death.warn, warning: { cause: 'unfinished work', message } };
    }
    default:
      return NOBODY;
  }
}

function describeDeath({ exit, crash, killReason, excess }: Death): string {
  if (killReason === 'memory') return `was killed at ${excess}`;
  return crash
    ? `crashed on an uncaught error: ${summarize(decodeThrown(crash.thrown))}`
    : describeExit(exit);
}
