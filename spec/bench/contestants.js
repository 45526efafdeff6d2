import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

const here = (name) => fileURLToPath(new URL(name, import.meta.url));
const WORK = here('work.cjs');

/** Keeps `window` calls in flight, which is kinder to these pools than a promise for every task at once. */
function perTask(call, close, window = 256) {
  async function map(tasks) {
    const results = new Array(tasks.length);
    let next = 0;
    const lane = async () => {
      for (let index = next++; index < tasks.length; index = next++)
        results[index] = await call(tasks[index]);
    };
    await Promise.all(Array.from({ length: Math.min(window, tasks.length) }, lane));
    return results;
  }
  return { call, map, close };
}

const serializations = [{ serialization: 'json' }, { serialization: 'advanced' }];
const withDepths = (setups) =>
  setups.flatMap((setup) =>
    [1, 64].map((concurrentTasksPerWorker) => ({ ...setup, concurrentTasksPerWorker })),
  );

/** Each opens two workers for the function `name`. Of its `setups`, the benchmark uses the fastest for each workload. */
export const contestants = {
  'fork-reactor': {
    async open(name, setup, { isCold }) {
      const [{ Pool, Reactor }, actions] = await Promise.all([
        import('fork-reactor'),
        import('./actions.js'),
      ]);
      const pool = isCold ? undefined : new Pool({ size: 2, ...setup });
      const reactor = new Reactor({ pool, parallelism: 2 });
      const action = actions[name];
      return {
        reactor,
        action,
        call: (task) => pool.run(action, task),
        map: (tasks) => reactor.run({ action, tasks }),
        close: () => pool?.quit(),
      };
    },
  },
  tinypool: {
    isRival: true,
    setups: withDepths(serializations),
    async open(name, setup) {
      const { Tinypool } = await import('tinypool');
      const pool = new Tinypool({
        filename: WORK,
        name,
        runtime: 'child_process',
        env: process.env,
        minThreads: 2,
        maxThreads: 2,
        ...setup,
      });
      return perTask(
        (task) => pool.run(task),
        () => pool.destroy(),
      );
    },
  },
  workerpool: {
    isRival: true,
    setups: serializations,
    async open(name, forkOpts) {
      const { default: workerpool } = await import('workerpool');
      const pool = workerpool.pool(here('workerpool-worker.cjs'), {
        workerType: 'process',
        minWorkers: 2,
        maxWorkers: 2,
        forkOpts,
      });
      return perTask(
        (task) => pool.exec(name, [task]),
        () => pool.terminate(),
      );
    },
  },
  'jest-worker': {
    isRival: true,
    setups: serializations,
    async open(name, forkOptions) {
      const { Worker } = await import('jest-worker');
      const pool = new Worker(WORK, { numWorkers: 2, exposedMethods: [name], forkOptions });
      return perTask(
        (task) => pool[name](task),
        () => pool.end(),
      );
    },
  },
  piscina: {
    setups: withDepths([{}]),
    async open(name, setup) {
      const { Piscina } = await import('piscina');
      const pool = new Piscina({ filename: WORK, name, minThreads: 2, maxThreads: 2, ...setup });
      return perTask(
        (task) => pool.run(task),
        () => pool.destroy(),
      );
    },
  },
  loop: {
    async open(name) {
      const { default: work } = await import('./work.cjs');
      return { map: (tasks) => tasks.map(work[name]), close() {} };
    },
  },
  remote: { isAside: true, open: async (name, setup) => (await import('./remote.js')).open(name, setup) },
  // Two processes that each make and do every other task, with no dispatcher and nothing sent.
  ceiling: {
    async open(_name, _setup, { key }) {
      const halves = [0, 1].map((half) => fork(here('half.js'), [key, half], { serialization: 'advanced' }));
      const ask = (message) =>
        Promise.all(halves.map(async (half) => (half.send(message), (await once(half, 'message'))[0])));
      return {
        prepare: (count) => ask(count),
        map: () => ask('run'),
        collect: (count) =>
          ask('collect').then((parts) => Array.from({ length: count }, (_, n) => parts[n % 2][n >> 1])),
        close: () => halves.forEach((half) => half.disconnect()),
      };
    },
  },
};
