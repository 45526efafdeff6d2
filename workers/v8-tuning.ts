import { setFlagsFromString } from 'node:v8';

/** For quicker tasks V8 is left as it is, since it should optimise the worker's own code at once. */
const LIGHT_TASK_MS = 1;
/** More than a tiny task takes when the system or the collector interrupts it, and less than a large tool's start. */
const MAX_EXCESS_MS = 100;

/** How much longer the latest tasks took than light ones would have. */
let excessMs = 0;

/**
 * Notes how long a task took, and sets `flags`, once, when tasks prove heavy. V8 accepts cached code only under
 * the flags that it was made with, so on the command line they would cost every start Node's own cache.
 */
export function tuneV8IfDue(durationMs: number, flags: string[]): void {
  excessMs = Math.max(0, excessMs + durationMs - LIGHT_TASK_MS);
  if (excessMs > MAX_EXCESS_MS) for (const flag of flags.splice(0)) setFlagsFromString(flag);
}
