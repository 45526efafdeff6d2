// When a run stops, its running tasks see context.signal abort, and have gracePeriodMs to leave.
import { Pool, Reactor } from 'fork-reactor';
import { waitOrFail } from './actions.js';

const pool = new Pool({ size: 2, gracePeriodMs: 5000 });
await pool.grow(2);
try {
  await new Reactor({ pool }).run({ action: waitOrFail, tasks: [3_600_000, -1000] });
} catch (error) {
  console.log(`${pool.statistics().idleWorkerCount} workers are still there after: ${error.message}`);
}
await pool.quit();
// Prints:
// asked to stop, cleaning up
// 2 workers are still there after: Task 1 failed: RangeError: a wait cannot be negative
