import { workerLimitsOf, type WorkerOptions } from '../executor/options.js';
import { Child } from '../process/child.js';
import { usableCpus } from '../process/cpus.js';
import { planLaunch } from '../process/launch-plan.js';
import { awakeClock } from '../process/suspension.js';
import { shareListener } from '../support/shared-listener.js';
import { LocalExecutor } from './executor.js';

// The door to this folder: nothing outside it imports another of its files.

export { ActionSpec } from './action-spec.js';
export type { LocalExecutor } from './executor.js';
export type { OrderedBatch } from './ordered-batch.js';

const onProgramEnd = shareListener((listener) => {
  process.on('beforeExit', listener);
  return () => process.off('beforeExit', listener);
});

/** An executor on real processes and the real clock. */
export function createLocalExecutor(size: number | undefined, options: WorkerOptions): LocalExecutor {
  const plan = planLaunch(options);
  return new LocalExecutor(size ?? usableCpus(), {
    launch: (workerId, listener) => new Child(workerId, plan, listener),
    clock: awakeClock,
    limits: workerLimitsOf(options),
    onProgramEnd,
  });
}
