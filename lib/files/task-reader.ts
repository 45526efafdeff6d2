import type { TaskRange } from '../protocol/tasks.js';
import type { BufferPool } from '../support/buffer-pool.js';
import type { Inputs } from './inputs.js';

/** Gives the tasks that files make, in ranges: their records, or their paths. */
export interface TaskReader extends AsyncIterable<TaskRange[]> {
  readonly inputs: Inputs;
  /** Lends the memory in which the tasks lie, if any does. */
  readonly pool?: BufferPool;
  /** How many tasks it will give, once that is known, and a guess until then. */
  readonly total: number | undefined;
  readonly estimatedTotal?: number | undefined;
  /** Also ends a read that is waiting. */
  close(): Promise<void>;
}
