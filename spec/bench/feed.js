// node spec/bench/feed.js [WORKERS]: how many cores one client and one Redis can feed with tasks of 10 ms.
// The tasks sleep, so that a small machine can hold a large fleet. What is measured is CPU time, once the fleet is warm.
import { fileURLToPath } from 'node:url';
import { Reactor } from 'fork-reactor';
import { BullMQPool } from 'fork-reactor/bullmq';
import { Redis } from 'ioredis';
import { startRedis, startUntil } from '../support/redis.js';
import * as actions from './feed-action.js';

const AIM = 400;
const WORKERS_PER_HOST = 16;
const WARM_UP_MS = 10_000;
const MEASURE_MS = 20_000;
const hostCount = Math.ceil(Number(process.argv[2] ?? 128) / WORKERS_PER_HOST);
const workerCount = hostCount * WORKERS_PER_HOST;
const here = (name) => fileURLToPath(new URL(name, import.meta.url));

const { connection, stop } = await startRedis();
const redis = new Redis(connection);
const hosts = [];

async function takeReading(count) {
  const seconds = [...(await redis.info('cpu')).matchAll(/^used_cpu_(?:sys|user):(.*)/gm)];
  const { user, system } = process.cpuUsage();
  const redisMicros = seconds.reduce((sum, [, each]) => sum + 1e6 * each, 0);
  return { count, at: performance.now(), Redis: redisMicros, 'The client': user + system };
}

function* endlessTasks() {
  for (let n = 0; ; n++) yield n;
}

try {
  const settings = {
    connection,
    queue: 'feed',
    parallelism: WORKERS_PER_HOST,
    module: here('feed-action.js'),
  };
  const args = [here('../fixtures/host.js'), JSON.stringify(settings)];
  const addHost = () => hosts.push(startUntil(/serving/, process.execPath, args));
  addHost();

  const reactor = new Reactor({ pool: new BullMQPool({ connection, queue: 'feed', actions }) });
  const pids = new Set();
  let [count, warmAt, first, last] = [0, Infinity];
  for await (const { value } of reactor.stream({ action: actions.nap, tasks: endlessTasks() })) {
    if (!pids.has(value) && pids.add(value).size % WORKERS_PER_HOST === 0) {
      // One host at a time, since a machine that starts all the workers at once leaves the hosts no time to beat.
      if (hosts.length < hostCount) addHost();
      else warmAt = performance.now() + WARM_UP_MS;
    }
    if (++count % 100 > 0 || performance.now() < warmAt) continue;
    first ??= await takeReading(count);
    if (performance.now() < first.at + MEASURE_MS) continue;
    last = await takeReading(count);
    break;
  }

  const tasks = last.count - first.count;
  const rate = (1000 * tasks) / (last.at - first.at);
  console.log(`${workerCount} workers on ${hostCount} hosts ran ${rate.toFixed(0)} tasks a second.`);
  const share = (rate * actions.TASK_MS) / 1000 / workerCount;
  if (share < 0.9) {
    const reached = `This machine reached only ${(100 * share).toFixed(0)}% of the fleet's full rate.`;
    console.log(`${reached} Each batch then holds fewer tasks, so the costs below are on the high side.`);
  }
  for (const name of ['Redis', 'The client']) {
    const micros = (last[name] - first[name]) / tasks;
    const cores = Math.floor((1000 * actions.TASK_MS) / micros);
    console.log(`${name}: ${micros.toFixed(1)} µs a task, so one core feeds ${cores} (the aim is ${AIM}).`);
  }
} finally {
  redis.disconnect();
  await Promise.all([...hosts.map(async (host) => (await host).stop()), stop()]);
}
