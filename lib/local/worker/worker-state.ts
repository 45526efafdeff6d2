import type { WorkerLimits } from '../../executor/options.js';
import type { Exit } from '../../process/process.js';
import type { Report, Warn } from '../../protocol/messages.js';
import type { ActionSpec } from '../lane/action-spec.js';
import type { Lane } from '../lane/lane.js';
import type { SentBatch } from './sent-batch.js';
import { MIN_STALL_MS, type Watchdog } from './watchdog.js';

/** Even with no grace period, a worker gets the time to say that it has unfinished work. */
const MIN_EXIT_MS = 100;

/** What a worker is doing, and for which lane. docs/architecture.md has the diagram. */
export type WorkerState = Readonly<
  | { kind: 'starting'; lane?: Lane }
  | { kind: 'idle'; lane?: never }
  | { kind: 'opening'; lane: Lane; hasBegun: boolean }
  | { kind: 'running'; lane: Lane; batch: SentBatch; watchdog: Watchdog }
  | { kind: 'closing'; lane?: never; action: ActionSpec }
  | { kind: 'exiting'; lane?: never; isFlushing: boolean }
  | { kind: 'gone'; lane?: never }
>;

/** Why the parent killed a worker: its task ran too long, another step did, it took too much memory, or it was to stop anyway. */
export type KillReason = 'timeout' | 'overdue' | 'memory' | 'unwanted';

export interface Death {
  /** The state that it died in. */
  state: WorkerState;
  exit: Exit;
  killReason: KillReason | undefined;
  /** How it stood to `maxMemoryMb`, if it was killed for that. */
  excess: string | undefined;
  /** The uncaught error that it reported last. */
  crash: (Report & { type: 'crashed' }) | undefined;
  pid: number | undefined;
  /** It had run no task, so no earlier work can be the cause. */
  wasFresh: boolean;
  /** Warns the run or pool that it last worked for. */
  warn: Warn;
}

/** How long a worker may stay in a state before it is killed. A running one has its watchdog instead. */
export function timeLimitOf(state: WorkerState, limits: WorkerLimits, isFresh: boolean): number | undefined {
  switch (state.kind) {
    case 'starting':
      return limits.startTimeoutMs;
    case 'opening':
      // An earlier task may have left it stuck, which is no fault of this action and not worth a long wait.
      return state.hasBegun || isFresh ? limits.startTimeoutMs : MIN_STALL_MS;
    case 'closing':
      return limits.gracePeriodMs;
    case 'exiting':
      return Math.max(limits.gracePeriodMs, MIN_EXIT_MS);
    default:
      return undefined;
  }
}
