// The figures beside the comparison: each is a ratio within one run, or a size.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startRedis, startUntil } from '../support/redis.js';
import { fastestSetup } from './comparison.js';
import { inTurns, measure, percent, printTable, ROUNDS, whole } from './harness.js';
import { checkTarget } from './targets.js';
import { workloads } from './workloads.js';

const ours = (key, count, more) => ({ contestant: 'fork-reactor', key, count, ...more });

async function withCheckpoints(use) {
  const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-bench-'));
  let count = 0;
  // A `checkpoint` of true stands for a new file.
  const run = (request) =>
    measure(
      request.job?.checkpoint === true
        ? { ...request, job: { checkpoint: join(folder, String(count++)) } }
        : request,
    );
  try {
    return await use(run, join(folder, 'kept'));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

async function unmapped() {
  const rows = [];
  for (const key of ['numbers', 'strings', 'objects']) {
    const { title, count, fewCount } = workloads[key];
    const rival = { contestant: 'tinypool', key, count: fewCount };
    const figures = await inTurns({
      mapped: ours(key, count),
      written: ours(key, count, { setup: { execArgv: ['--no-addons'] } }),
      rival: { ...rival, setup: await fastestSetup(rival) },
    });
    const { rate } = figures.written;
    rows.push([title, percent(rate / figures.mapped.rate), `${whole(rate / figures.rival.rate)}×`]);
  }
  printTable(['Without the mapped journal', 'Throughput', 'Against tinypool'], rows);
}

async function memory() {
  const streamed = (count, job) => ours('numbers', count, { isStreamed: true, job });
  const { few, many, writing, resuming } = await withCheckpoints(async (run, checkpoint) => {
    await measure(streamed(5e6, { checkpoint }));
    const requests = {
      few: streamed(5e5),
      many: streamed(5e6),
      writing: streamed(5e6, { checkpoint: true }),
      resuming: streamed(5e6, { checkpoint }),
    };
    return inTurns(requests, { run });
  });
  printTable(
    ['Streaming', "The parent's peak memory"],
    [
      ['500,000 tasks', few],
      ['5 million', many],
      ['5 million, writing a checkpoint', writing],
      ['5 million, all from a checkpoint', resuming],
    ].map(([title, { peakMb }]) => [title, `${whole(peakMb)} MB`]),
  );
  checkTarget("the parent's memory in `stream`, at ten times the input", many.peakMb / few.peakMb);
  const highestMb = Math.max(many.peakMb, writing.peakMb, resuming.peakMb);
  checkTarget("the parent's MB in a `stream` of 5 million tasks, with a checkpoint or without", highestMb);
}

async function scale() {
  const { few, many } = await inTurns({ few: ours('numbers', 1e6), many: ours('numbers', 1e7) });
  checkTarget('the time of `run` at ten times the input', many.ms / few.ms);
}

async function checkpoint() {
  const rows = [];
  for (const [title, key, count] of [
    ['`x + 5`', 'numbers', 2e6],
    ['small objects', 'objects', 5e5],
    ['0.1 ms of CPU', 'short', 25_000],
  ]) {
    const requests = { without: ours(key, count), with: ours(key, count, { job: { checkpoint: true } }) };
    const figures = await withCheckpoints((run) => inTurns(requests, { run }));
    rows.push([title, percent(figures.with.rate / figures.without.rate)]);
  }
  printTable(['Workload', 'Throughput with `checkpoint`'], rows);
}

async function views() {
  for (const [title, request] of [
    ['`progress` on a terminal', { view: 'progress', isInTerminal: true }],
    ['`progress` in a pipe', { view: 'progress' }],
    ['the status page', { view: 'http' }],
  ]) {
    const { ratio } = await measure(request, 'views.js');
    checkTarget(`throughput with ${title}`, ratio);
  }
}

async function fed() {
  const run = (request) => measure(request, 'measure-fed.js');
  const request = { workerCount: 64, taskMs: 10 };
  const figures = await inTurns(
    { '`run`': request, '`stream`': { ...request, isStreamed: true } },
    { run, rounds: Math.min(ROUNDS, 3) },
  );
  printTable(
    ['64 workers, tasks that block for 10 ms', 'Time busy', "The parent's cores"],
    Object.entries(figures).map(([title, { busy, parentCores }]) => [
      title,
      `${(100 * busy).toFixed(1)}%`,
      whole(parentCores),
    ]),
  );
  for (const [title, { busy }] of Object.entries(figures))
    checkTarget(`share of the time that 64 workers are busy, with ${title}`, busy);
}

async function script() {
  async function run(name) {
    const startedAt = performance.now();
    const { sum } = await measure({}, `scripts/${name}.js`);
    if (sum !== 13) throw new Error(`${name} gave wrong results`);
    return { ms: performance.now() - startedAt };
  }
  const { own, rival } = await inTurns({ own: 'ours', rival: 'workerpool' }, { run, rounds: 5 * ROUNDS });
  printTable(
    ['A whole script of two tasks', 'workerpool'],
    [[`${whole(own.ms)} ms`, `${whole(rival.ms)} ms`]],
  );
  checkTarget('a script of two tasks against workerpool', rival.ms / own.ms);
}

/** NumPy stands for any threaded library. A variable that is given as `undefined` leaves it all its threads. */
async function threads() {
  const python = process.env.PYTHON ?? 'python3';
  if (spawnSync(python, ['-c', 'import numpy']).status !== 0)
    return console.log(
      '\nThe row for threads is left out: it needs NumPy in python3, or in the Python that PYTHON names.',
    );
  const { Reactor } = await import('fork-reactor');
  const shared = [
    python,
    `import numpy as np, sys
a = np.random.default_rng(int(sys.argv[1])).random((300, 300)) + 300 * np.eye(300)
print(all(np.allclose(a @ np.linalg.inv(a), np.eye(300)) for _ in range(50)))`,
  ];
  const action = (seed, { shared: [program, code] }) =>
    String(process.getBuiltinModule('child_process').execFileSync(program, ['-c', code, String(seed)]));
  async function run(env) {
    const tasks = Array.from({ length: 2 * availableParallelism() }, (_, seed) => seed);
    const startedAt = performance.now();
    const results = await new Reactor({ env }).run({ action, tasks, shared });
    if (results.some((text) => text.trim() !== 'True')) throw new Error('NumPy gave wrong results');
    return { ms: performance.now() - startedAt };
  }
  const unshared = {
    OMP_NUM_THREADS: undefined,
    OPENBLAS_NUM_THREADS: undefined,
    MKL_NUM_THREADS: undefined,
  };
  const { all, share } = await inTurns({ all: unshared, share: {} }, { run, rounds: Math.min(ROUNDS, 3) });
  printTable(
    ['NumPy inverting matrices, with all threads', "With each worker's share", 'Gain'],
    [[`${whole(all.ms)} ms`, `${whole(share.ms)} ms`, `${whole(all.ms / share.ms)}×`]],
  );
}

async function keys() {
  const rows = await withCheckpoints(async (_run, folder) => {
    const found = [];
    for (const count of [1e6, 1e7]) {
      const run = (name, isKeyed) =>
        measure(
          ours('numbers', count, {
            isStreamed: true,
            isKeyed,
            job: { checkpoint: `${folder}${name}${count}` },
          }),
        );
      const [plain, first, again] = [await run('plain'), await run('keyed', true), await run('keyed', true)];
      const bytes = (2 ** 20 * (Math.max(first.peakMb, again.peakMb) - plain.peakMb)) / count;
      found.push([whole(count), `${whole(first.ms)} ms`, `${whole(again.ms)} ms`, whole(bytes)]);
      checkTarget(`bytes for each of ${whole(count)} keys`, bytes);
    }
    return found;
  });
  printTable(['Keys', 'First run', 'All restored', 'Bytes of memory a key'], rows);
}

async function bullmq() {
  const { connection, stop } = await startRedis();
  const script = fileURLToPath(new URL('remote-host.js', import.meta.url));
  const hosts = await Promise.all(
    [1, 2].map(() => startUntil(/serving/, process.execPath, [script, JSON.stringify(connection)])),
  );
  const remote = (key, count, kind) => ({ contestant: 'remote', key, count, setup: { kind, connection } });
  try {
    const requests = {
      ours: remote('numbers', 1e6),
      plain: remote('numbers', 10_000, 'plain'),
      chunked: remote('numbers', 1e6, 'chunked'),
      long: remote('long', 1000),
      local: ours('long', 1000),
    };
    const { ours: numbers, plain, chunked, long, local } = await inTurns(requests);
    printTable(
      ['Tasks a second', '`BullMQPool`', 'Compared with'],
      [
        ['`x + 5`', numbers, plain, 'BullMQ with a job for each task'],
        ['`x + 5`', numbers, chunked, 'BullMQ with 1,000 tasks in a job'],
        ['10 ms of CPU', long, local, 'the local pool'],
      ].map(([title, own, other, name]) => [title, whole(own.rate), `${whole(other.rate)}, ${name}`]),
    );
    checkTarget('`BullMQPool` against a job for each task', numbers.rate / plain.rate);
    checkTarget('`BullMQPool` against the local pool, at 10 ms', long.rate / local.rate);
  } finally {
    await Promise.all([...hosts.map((host) => host.stop()), stop()]);
  }
}

export const extras = { unmapped, memory, scale, checkpoint, keys, views, fed, script, threads, bullmq };
