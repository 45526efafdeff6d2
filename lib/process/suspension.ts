import { type Clock, systemClock } from '../support/clock.js';

// Ctrl-Z reaches only the parent, since each worker has a process group of its own.

const OURS = Symbol.for('fork-reactor.suspension');
const groups = new Set<number>();
let suspendedMs = 0;

/** Stands still while the program is suspended, so that this time counts towards no deadline. */
export const awakeClock: Clock = {
  ...systemClock,
  now: () => systemClock.now() - suspendedMs,
  after(ms, callback) {
    const dueAt = awakeClock.now() + ms;
    let before = suspendedMs;
    const fire = (): void => {
      if (suspendedMs === before) return callback();
      before = suspendedMs;
      cancel = systemClock.after(dueAt - awakeClock.now(), fire);
    };
    let cancel = systemClock.after(ms, fire);
    return () => cancel();
  },
};

export function signalGroup(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(-pid, signal);
  } catch {
    // Nothing of it is left.
  }
}

const suspend = Object.assign(
  (): void => {
    // A program with a handler of its own decides for itself.
    if (process.listeners('SIGTSTP').some((listener) => !(OURS in listener))) return;
    for (const pid of groups) signalGroup(pid, 'SIGSTOP');
    const stoppedAt = systemClock.now();
    // It returns once the program has been continued.
    process.kill(process.pid, 'SIGSTOP');
    suspendedMs += systemClock.now() - stoppedAt;
    for (const pid of groups) signalGroup(pid, 'SIGCONT');
  },
  { [OURS]: true },
);

/** Has the process group of `pid` stop and continue with this process. Gives the function that ends that. */
export function suspendWithParent(pid: number): () => void {
  // First in line, so that it still sees a handler that was added with `once`.
  if (groups.size === 0) process.prependListener('SIGTSTP', suspend);
  groups.add(pid);
  return () => {
    if (groups.delete(pid) && groups.size === 0) process.off('SIGTSTP', suspend);
  };
}
