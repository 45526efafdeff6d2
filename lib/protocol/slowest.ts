import type { Timing } from './messages.js';

const KEPT = 10;

/** Shorter tasks are not worth a report. */
export const MIN_TIMED_MS = 1;

/** Keeps `slowest` as the ten longest, longest first, with each task once. Gives whether it is among them. */
export function noteTiming(slowest: Timing[], index: number, durationMs: number): boolean {
  if (durationMs <= (slowest[KEPT - 1]?.durationMs ?? 0)) return false;
  const known = slowest.findIndex((each) => each.index === index);
  if (durationMs > (slowest[known]?.durationMs ?? 0))
    slowest[known < 0 ? Math.min(slowest.length, KEPT - 1) : known] = { index, durationMs };
  slowest.sort((a, b) => b.durationMs - a.durationMs);
  return true;
}
