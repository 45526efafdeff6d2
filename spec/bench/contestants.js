import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

const here = (name) => fileURLToPath(new URL(name, import.meta.url));
const WORK = here('work.cjs');

/**
 * A rival's pool, given its way to call a function by name. It keeps a window of calls in flight, which is kinder to
 * these pools than a promise for every task at once. With `chunk`, each call carries that many tasks.
 */
function drive(invoke, close, name, chunk) {
  const window = chunk ? 8 : 256;
  const call = chunk ? (tasks) => invoke('chunk', { name, tasks }) : (task) => invoke(name, task);
  async function map(tasks) {
    const results = new Array(tasks.length);
    let next = 0;
    const lane = async () => {
      while (next < tasks.length) {
        const at = next;
        next += chunk ?? 1;
        if (chunk) (await call(tasks.slice(at, next))).forEach((result, i) => (results[at + i] = result));
        else results[at] = await call(tasks[at]);
      }
    };
    await Promise.all(Array.from({ length: Math.min(window, tasks.length) }, lane));
    return results;
  }
  async function stream(source, take) {
    const calls = [];
    const deliver = (answer) => (chunk ? answer.forEach(take) : take(answer));
    let group = [];
    for await (const task of source) {
      if (chunk && group.push(task) < chunk) continue;
      if (calls.push(call(chunk ? group : task)) >= window) deliver(await calls.shift());
      group = [];
    }
    if (group.length > 0) calls.push(call(group));
    for (const each of calls) deliver(await each);
  }
  return { call, map, stream, close };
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
      const reactor = new Reactor({ pool, parallelism: 2, ...(isCold && setup) });
      const action = actions[name];
      return {
        reactor,
        action,
        call: (task) => pool.run(action, task),
        map: (tasks) => reactor.run({ action, tasks }),
        async stream(tasks, take) {
          for await (const { value } of reactor.stream({ action, tasks })) take(value);
        },
        close: () => pool?.quit(),
      };
    },
  },
  tinypool: {
    isRival: true,
    setups: withDepths(serializations),
    async open(name, { chunk, ...setup }) {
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
      return drive(
        (name, task) => pool.run(task, { name }),
        () => pool.destroy(),
        name,
        chunk,
      );
    },
  },
  workerpool: {
    isRival: true,
    setups: serializations,
    async open(name, { chunk, ...forkOpts }) {
      const { default: workerpool } = await import('workerpool');
      const pool = workerpool.pool(here('workerpool-worker.cjs'), {
        workerType: 'process',
        minWorkers: 2,
        maxWorkers: 2,
        forkOpts,
      });
      return drive(
        (name, task) => pool.exec(name, [task]),
        () => pool.terminate(),
        name,
        chunk,
      );
    },
  },
  'jest-worker': {
    isRival: true,
    setups: serializations,
    async open(name, { chunk, ...forkOptions }) {
      const { Worker } = await import('jest-worker');
      const pool = new Worker(WORK, { numWorkers: 2, exposedMethods: [name, 'chunk'], forkOptions });
      return drive(
        (name, task) => pool[name](task),
        () => pool.end(),
        name,
        chunk,
      );
    },
  },
  poolifier: {
    setups: [{}],
    async open(name, { chunk }) {
      const { FixedClusterPool } = await import('poolifier');
      const pool = new FixedClusterPool(2, here('poolifier-worker.cjs'), { enableTasksQueue: true });
      await once(pool.emitter, 'ready');
      return drive(
        (name, task) => pool.execute(task, name),
        () => pool.destroy(),
        name,
        chunk,
      );
    },
    isAside: true,
  },
  piscina: {
    setups: withDepths([{}]),
    async open(name, { chunk, ...setup }) {
      const { Piscina } = await import('piscina');
      const pool = new Piscina({ filename: WORK, name, minThreads: 2, maxThreads: 2, ...setup });
      return drive(
        (name, task) => pool.run(task, { name }),
        () => pool.destroy(),
        name,
        chunk,
      );
    },
  },
  loop: {
    async open(name) {
      const { default: work } = await import('./work.cjs');
      async function stream(source, take) {
        for await (const task of source) take(work[name](task));
      }
      return { map: (tasks) => work.chunk({ name, tasks }), stream, close() {} };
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
