// This folder runs tasks on this machine's workers, and nothing outside it imports another of its files. The dispatcher
// pairs what waits (`lane/`) with who is free (`worker/`), as far as `memory/` allows.
//
// - The *backlog* is the line in which lanes wait. The public `backloggedWorkCount` counts their tasks.
// - A worker is *recycled* when it is replaced between two tasks, so that none fails.
// - *Blame* is what follows from a worker's death: which task, run or warning it leads to.

import { workerLimitsOf, type WorkerOptions } from '../executor/options.js';
import { createWarn } from '../executor/warnings.js';
import { Child } from '../process/child.js';
import { environmentReader, planLaunch } from '../process/launch/launch-plan.js';
import { createSharedFile } from '../process/shared-file.js';
import { awakeClock } from '../process/system/awake-clock.js';
import { usableCpus } from '../process/system/cgroups.js';
import { readSystemMemory } from '../process/system/system-memory.js';
import { CAN_READ_MEMORY } from '../process/system/tree-memory.js';
import { onProgramEnd } from '../support/listeners.js';
import { LocalExecutor } from './executor.js';
import { SharedValues } from './lane/shared-values.js';

export { ActionSpec } from './lane/action-spec.js';
export type { LocalExecutor } from './executor.js';
export type { OrderedBatch } from './ordered-batch.js';

/** An executor on real processes and the real clock. */
export function createLocalExecutor(size: number | undefined, options: WorkerOptions): LocalExecutor {
  if (Number.isFinite(options.maxMemoryMb) && !CAN_READ_MEMORY) {
    const message =
      '"maxMemoryMb" cannot stop a running task here, since this system does not tell the memory of another process. ' +
      'Workers are still replaced between tasks once they are over it. "maxHeapMb" bounds the JavaScript heap everywhere.';
    createWarn()({ cause: 'maxMemoryMb', message });
  }
  const environment = environmentReader(options);
  const plan = planLaunch(options, environment);
  const cpuCount = usableCpus();
  return new LocalExecutor(size ?? cpuCount, {
    launch: (workerId, listener) => new Child(workerId, plan, listener),
    sharedValues: new SharedValues(createSharedFile),
    clock: awakeClock,
    cpuCount,
    environment,
    memory: readSystemMemory,
    limits: workerLimitsOf(options),
    onProgramEnd,
  });
}
