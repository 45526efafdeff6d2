import type { Batch } from './batch.js';
import type { Job } from './job.js';
import type { Scope } from './scope.js';
import type { Watchdog } from './watchdog.js';

/** What a worker is doing. A `job` in it holds a turn. */
export type WorkerState =
  | { kind: 'starting'; job?: Job }
  | { kind: 'idle'; job?: never }
  | { kind: 'opening'; job: Job; hasBegun: boolean }
  | { kind: 'running'; job: Job; batch: Batch; watchdog: Watchdog }
  | { kind: 'closing'; job?: never; scope: Scope }
  | { kind: 'exiting'; job?: never }
  | { kind: 'gone'; job?: never };

/** Why the parent killed a worker: its task ran too long, another step did, or it was to stop anyway. */
export type Verdict = 'timeout' | 'overdue' | 'dismissed';
