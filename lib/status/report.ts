import type { Statistics } from '../executor/executor.js';
import type { RunSnapshot } from '../run/run-log.js';
import { clipIndexes } from './text.js';

/** The body of `status.json`. It is built field by field, so that no task's value can slip in. */
export function toReport(snapshots: RunSnapshot[], statistics: Statistics): object {
  const runs = snapshots.map(
    ({ id, name, state, progress, share, hindrance, workers, failures, causes, history }) => {
      const indexes = clipIndexes(progress.failedIndexes, 4000);
      return {
        id,
        name: name ?? null,
        state,
        share: share ?? null,
        hindrance: hindrance ?? null,
        progress: {
          ...progress,
          total: progress.total ?? null,
          etaMs: progress.etaMs ?? null,
          failedIndexes: indexes.text,
          hasMoreFailedIndexes: !indexes.isWhole,
        },
        workers: workers.map(({ workerId, pid, host, index, runningMs, memoryMb }) => ({
          workerId,
          pid,
          host,
          index,
          runningMs,
          memoryMb: memoryMb ?? null,
        })),
        failures,
        causes: causes.map(({ text, count, index }) => ({ text, count, index })),
        history,
      };
    },
  );
  return { statistics, runs };
}
