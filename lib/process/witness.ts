import { attempt } from '../codec/refusal.js';
import { systemClock } from '../support/clock.js';
import { AwakeClock, type Witness } from './awake-clock.js';

/** Sleeps in short steps, and adds up those that were not drawn out. Nothing that blocks the main thread holds it up. */
const THREAD = `const { workerData: total } = require('node:worker_threads');
const idle = new Int32Array(new SharedArrayBuffer(4));
for (let last = Math.round(performance.now()), now; ; last = now) {
  Atomics.wait(idle, 0, 0, 20);
  now = Math.round(performance.now());
  if (now - last < 150) Atomics.add(total, 0, BigInt(now - last));
}`;

function callWitness(): Witness {
  const calledAt = systemClock.now();
  let total: BigInt64Array | undefined;
  const thread = attempt(() => {
    const { Worker } = process.getBuiltinModule('node:worker_threads');
    const workerData = new BigInt64Array(new SharedArrayBuffer(8));
    // Without `stdout` and `stderr`, Node would add listeners to this process's own.
    const started = new Worker(THREAD, {
      eval: true,
      workerData,
      execArgv: [],
      env: {},
      stdout: true,
      stderr: true,
    });
    started.on('error', () => (total = undefined)).unref();
    total = workerData;
    return started;
  });
  return {
    // Where no thread can be had, all time counts, so that a task that hangs still times out.
    awakeMs: () => (total ? Number(Atomics.load(total, 0)) : systemClock.now() - calledAt),
    dismiss: async () => thread?.terminate(),
  };
}

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** The clock of all local workers' deadlines. */
export const awakeClock = new AwakeClock(systemClock, { cpuMs, callWitness });
