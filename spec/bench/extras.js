// The figures beside the comparison: each is a ratio within one run, or a size.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';
import { startRedis, startUntil } from '../support/redis.js';
import { fastestSetup } from './comparison.js';
import { inTurns, measure, percent, printTable, verdict, whole } from './harness.js';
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
    ['Streaming', "The parent's peak memory", 'Target', ''],
    [
      ['500,000 tasks', `${whole(few.peakMb)} MB`, '', ''],
      [
        '5 million',
        `${whole(many.peakMb)} MB`,
        'under 150 MB, and within 5% of the row above',
        verdict(many.peakMb < Math.min(150, 1.05 * few.peakMb)),
      ],
      [
        '5 million, writing a checkpoint',
        `${whole(writing.peakMb)} MB`,
        'under 150 MB',
        verdict(writing.peakMb < 150),
      ],
      [
        '5 million, all from a checkpoint',
        `${whole(resuming.peakMb)} MB`,
        'under 150 MB',
        verdict(resuming.peakMb < 150),
      ],
    ],
  );
}

async function scale() {
  const { few, many } = await inTurns({ few: ours('numbers', 1e6), many: ours('numbers', 1e7) });
  printTable(
    ['`run`, 1 million tasks', '10 million', 'Ratio', 'Target', ''],
    [
      [
        `${whole(few.ms)} ms`,
        `${whole(many.ms)} ms`,
        `${whole(many.ms / few.ms)}×`,
        'at most 11×',
        verdict(many.ms / few.ms <= 11),
      ],
    ],
  );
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
  const rows = [];
  for (const [title, request] of [
    ['`progress` on a terminal', { view: 'progress', isInTerminal: true }],
    ['`progress` in a pipe', { view: 'progress' }],
    ['HTTP, asked once in each run', { view: 'http' }],
  ]) {
    const { ratio } = await measure(request, 'views.js');
    rows.push([title, `${(100 * ratio).toFixed(1)}%`, 'above 97%', verdict(ratio > 0.97)]);
  }
  printTable(['View', 'Throughput on `x + 5`', 'Target', ''], rows);
}

async function cores() {
  const figures = await inTurns({
    0.1: ours('short', 40_000),
    1: ours('medium', 4000),
    10: ours('long', 400),
  });
  printTable(
    ['Task', "The parent's CPU time for each", 'Cores that one parent can feed (estimate)'],
    ['0.1', '1', '10'].map((ms) => [
      `${ms} ms`,
      `${whole(figures[ms].cpuMicrosPerTask)} µs`,
      Math.floor((1000 * ms) / figures[ms].cpuMicrosPerTask),
    ]),
  );
}

async function bullmq() {
  const { connection, stop } = await startRedis();
  const script = fileURLToPath(new URL('remote-host.js', import.meta.url));
  const hosts = await Promise.all(
    [1, 2].map(() => startUntil(/serving/, process.execPath, [script, JSON.stringify(connection)])),
  );
  const redis = new Redis(connection);
  const redisMicros = async () =>
    [...(await redis.info('cpu')).matchAll(/^used_cpu_(?:sys|user):(.*)/gm)].reduce(
      (sum, [, s]) => sum + 1e6 * s,
      0,
    );
  const run = async (request) => {
    const before = await redisMicros();
    const figures = await measure(request);
    return { ...figures, redisMicrosPerTask: ((await redisMicros()) - before) / figures.totalCount };
  };
  const remote = (key, count, kind) => ({ contestant: 'remote', key, count, setup: { kind, connection } });
  try {
    const requests = {
      ours: remote('numbers', 1e6),
      plain: remote('numbers', 10_000, 'plain'),
      long: remote('long', 1000),
      local: ours('long', 1000),
    };
    const { ours: numbers, plain, long, local } = await inTurns(requests, { run });
    const [gain, share] = [numbers.rate / plain.rate, long.rate / local.rate];
    printTable(
      ['Tasks a second', '`BullMQPool`', 'Compared with', 'Reached', 'Floor', ''],
      [
        [
          '`x + 5`',
          whole(numbers.rate),
          `${whole(plain.rate)}, BullMQ with a job for each task`,
          `${whole(gain)}×`,
          '10×',
          verdict(gain >= 10),
        ],
        [
          '10 ms of CPU',
          whole(long.rate),
          `${whole(local.rate)}, the local pool`,
          percent(share),
          '85%',
          verdict(share >= 0.85),
        ],
      ],
    );
    const cost = (micros) => `${whole(micros)} µs, so ${Math.floor(10_000 / micros)} cores`;
    printTable(
      ["Redis's CPU time for a 10 ms task (estimate of cores fed)", "The client's"],
      [[cost(long.redisMicrosPerTask), cost(long.cpuMicrosPerTask)]],
    );
  } finally {
    redis.disconnect();
    await Promise.all([...hosts.map((host) => host.stop()), stop()]);
  }
}

export const extras = { unmapped, memory, scale, checkpoint, views, cores, bullmq };
