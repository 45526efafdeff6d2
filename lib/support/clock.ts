import { performance } from 'node:perf_hooks';

/** Time as the dispatcher sees it. Specs put in one that they move by hand. */
export interface Clock {
  now(): number;
  /** Keeps the program alive until it fires. Gives a function that cancels it. */
  after(ms: number, callback: () => void): () => void;
  /** Does not keep the program alive. Gives a function that ends it. */
  every(ms: number, callback: () => void): () => void;
}

// Taken early, so that fake timers in the user's tests do not stop a run.
export const { setTimeout, clearTimeout, setImmediate } = process.getBuiltinModule('node:timers');
const { setInterval, clearInterval } = process.getBuiltinModule('node:timers');

/** Node fires a longer timer at once. */
const MAX_DELAY_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: performance.now.bind(performance),
  after(ms, callback) {
    let timer: NodeJS.Timeout;
    const wait = (left: number): void => {
      const fire = left > MAX_DELAY_MS ? (): void => wait(left - MAX_DELAY_MS) : callback;
      timer = setTimeout(fire, Math.min(Math.max(left, 0), MAX_DELAY_MS));
    };
    wait(ms);
    return () => clearTimeout(timer);
  },
  every(ms, callback) {
    const timer = setInterval(callback, ms).unref();
    return () => clearInterval(timer);
  },
};

/** Calls back once the event loop has read all input that is waiting now. */
export function afterPoll(callback: () => void): void {
  // From within the poll phase, the first immediate comes before the next poll.
  setImmediate(() => setImmediate(callback));
}
