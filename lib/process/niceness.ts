import { readFileSync, writeFileSync } from 'node:fs';
import { getPriority } from 'node:os';
import { attempt } from '../codec/refusal.js';
import { systemClock } from '../support/clock.js';

/** Linux takes one such change every tenth of a second from a user other than root. */
const RETRY_MS = 110;

/**
 * Linux gives each session a scheduler group, and weighs a process's niceness only within its group.
 * A worker has a session of its own, so its group has to be made as nice as the parent.
 * Gives a function that stops trying.
 */
export function passOnNiceness(pid: number): () => void {
  const own =
    process.platform === 'linux' ? attempt(() => readFileSync('/proc/self/autogroup', 'latin1')) : undefined;
  // The file is empty for a process outside any such group, as are those that init started without a session.
  const niceness =
    own === undefined ? 0 : Math.max(getPriority(), Number(/nice (-?\d+)/.exec(own)?.[1] ?? 0));
  const isSettled = (): boolean => {
    try {
      writeFileSync(`/proc/${pid}/autogroup`, String(niceness));
      return true;
    } catch (error) {
      return (error as NodeJS.ErrnoException).code !== 'EAGAIN';
    }
  };
  if (niceness <= 0 || isSettled()) return () => undefined;
  const stop = systemClock.every(RETRY_MS, () => isSettled() && stop());
  return stop;
}
