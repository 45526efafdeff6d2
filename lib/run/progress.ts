import type { IndexSet } from '../index-set.js';

/** How far a run is. */
export interface Progress {
  /** Known from the start for an array, and otherwise once the source has ended. */
  total: number | undefined;
  /** Includes the results that came from a checkpoint. */
  succeeded: number;
  failed: number;
  failedIndexes: IndexSet;
  elapsedMs: number;
  /** Over the whole run, without the results that came from a checkpoint. */
  tasksPerSecond: number;
  /** Known once `total` is, and a task has finished. */
  etaMs: number | undefined;
}
