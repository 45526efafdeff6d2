import type { WorkerLimits } from '../../executor/options.js';
import type { Launch } from '../../process/process.js';
import type { SystemMemory } from '../../process/system/system-memory.js';
import type { Environment } from '../../protocol/messages.js';
import type { Clock } from '../../support/clock.js';
import type { SharedValues } from '../lane/shared-values.js';

/** All that a local executor needs from the world. Specs put in fakes. */
export interface Dependencies {
  readonly launch: Launch;
  readonly sharedValues: SharedValues;
  readonly clock: Clock;
  readonly limits: WorkerLimits;
  readonly cpuCount: number;
  /** The folder and variables that workers should have now. It is the same object while they are unchanged. */
  environment(): Environment;
  memory(): SystemMemory;
  /** Calls back when the program has nothing left to do. Gives a function that stops listening. */
  onProgramEnd(callback: () => void): () => void;
}
