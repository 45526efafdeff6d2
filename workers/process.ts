import { performance } from 'node:perf_hooks';
import { makeBlocking } from './node-internals.js';

// Taken before any action can replace them.
const kill = process.kill.bind(process);
const exit = process.exit.bind(process);
const outputs = [process.stdout, process.stderr].map((stream) => ({
  stream,
  write: stream.write.bind(stream),
}));

export const now: () => number = performance.now.bind(performance);
export const residentBytes: () => number = process.memoryUsage.rss.bind(process.memoryUsage);

/** Ends this worker and the programs that it started, when there is no parent left to do so. */
export function die(): void {
  try {
    kill(-process.pid, 'SIGKILL');
  } finally {
    exit(1);
  }
}

export function exitNow(code: number): void {
  exit(code);
}

export async function flushAndExit(): Promise<void> {
  const pending = outputs.filter(({ stream }) => stream.writableLength > 0);
  await Promise.all(pending.map(({ write }) => new Promise((resolve) => write('', resolve))));
  exit(0);
}

export function prepareProcess(): void {
  for (const { stream } of outputs) makeBlocking(stream);
  // Code written for `fork` expects this function. What it sends goes nowhere.
  process.send ??= (...args: unknown[]): boolean => {
    const callback = args.at(-1);
    if (args.length > 1 && typeof callback === 'function') process.nextTick(callback, null);
    return true;
  };
}
