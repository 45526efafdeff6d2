import { stackOf } from '../codec/thrown.js';
import type { Bottleneck, Statistics } from '../executor/executor.js';
import { clip } from '../support/preview.js';
import type { Progress } from './job/options.js';
import type { FailureCause } from './progress/causes.js';
import type { Run } from './run.js';

/** One run at one moment. The terminal display and the HTTP status both draw on it. */
export interface RunSnapshot {
  id: number;
  state: 'running' | 'paused' | 'finished' | 'stopped';
  name: string | undefined;
  checkpoint: string | undefined;
  /** Why the checkpoint saves it no work. */
  note?: string | undefined;
  progress: Progress;
  /** How much of it is done, from 0 to 1. For files that is known before the total is. */
  share: number | undefined;
  bottleneck: Bottleneck | undefined;
  workers: ReturnType<Run['activity']>;
  /** The latest, oldest first. */
  failures: { index: number; name: string; message: string; stack: string }[];
  /** The commonest first. */
  causes: FailureCause[];
  /** How many tasks had been run at moments from its start until now. */
  history: [elapsedMs: number, count: number][];
}

const KEPT_RUNS = 10;
const KEPT_CAUSES = 8;

/** The runs of a reactor: those under way, and the last few that have ended. */
export class RunLog {
  readonly #active = new Map<Run, number>();
  readonly #ended: RunSnapshot[] = [];
  #count = 0;

  get activeRuns(): Run[] {
    return [...this.#active.keys()];
  }

  add(run: Run): void {
    this.#active.set(run, ++this.#count);
  }

  /** Keeps a snapshot, which holds no task or result. */
  end(run: Run, state: 'finished' | 'stopped'): RunSnapshot {
    const snapshot = { ...this.snapshot(run), state, workers: [], bottleneck: undefined };
    this.#active.delete(run);
    if (this.#ended.push(snapshot) > KEPT_RUNS) this.#ended.shift();
    return snapshot;
  }

  snapshots(): RunSnapshot[] {
    return [...this.#ended, ...this.activeRuns.map((run) => this.snapshot(run))].sort((a, b) => a.id - b.id);
  }

  snapshot(run: Run): RunSnapshot {
    return {
      id: this.#active.get(run) ?? 0,
      state: run.counter.isPaused ? 'paused' : 'running',
      causes: run.counter.causes.commonest(KEPT_CAUSES),
      history: run.counter.history,
      name: run.plan.name,
      checkpoint: run.plan.checkpoint,
      note: run.note,
      progress: run.counter.progress(),
      share: run.counter.share,
      bottleneck: run.bottleneck,
      workers: run
        .activity()
        .sort((a, b) => (a.host ?? '').localeCompare(b.host ?? '') || a.workerId - b.workerId),
      failures: run.counter.latestFailures.map((error) => ({
        index: error.index,
        name: error.name,
        message: clip(error.message, 1000),
        stack: clip(stackOf(error.cause) ?? stackOf(error) ?? '', 4000),
      })),
    };
  }
}

export const RUN_LOG: unique symbol = Symbol('fork-reactor.run-log');

/** A `Reactor`, as the status page sees it. */
export interface WatchedReactor {
  readonly [RUN_LOG]: { snapshots(): RunSnapshot[] };
  statistics(): Statistics;
}
