// One measurement, in a process of its own. It prints its figures as JSON.
import { contestants } from './contestants.js';
import { sideWorkloads, workloads } from './workloads.js';
import { peakMb } from './peak.js';

const { contestant, key, setup, count, job, isStreamed, isKeyed } = JSON.parse(process.argv[2]);
const workload = { key, ...(workloads[key] ?? sideWorkloads[key]) };
const make = (length) => Array.from({ length }, (_, n) => workload.task(n));

async function runAll(pool, tasks) {
  if (job) return pool.reactor.run({ action: pool.action, tasks, ...job });
  if (!workload.isSerial) return pool.map(tasks);
  const results = [];
  for (const task of tasks) results.push(await pool.call(task));
  return results;
}

async function streamAll({ reactor, action }) {
  function* tasks() {
    for (let n = 0; n < count; n++) yield n;
  }
  let read = 0;
  for await (const { value } of reactor.stream({
    action,
    tasks: tasks(),
    ...job,
    ...(isKeyed && { key: String }),
  }))
    if (value !== read++ + 5) throw new Error('wrong result');
  if (read !== count) throw new Error('results are missing');
}

async function check(tasks, results) {
  const { default: work } = await import('./work.cjs');
  if (results.length !== tasks.length) throw new Error('results are missing');
  tasks.forEach((task, index) => {
    const result = results[index];
    // Hashing everything again would take longer than the run, so the rest is checked for its form.
    const isSampled = !workload.fn.startsWith('hash') || index % 20 === 0;
    const expected =
      workload.fn === 'spin' ? task : isSampled ? work[workload.fn](task) : /^[\da-f]{16}$/.exec(result)?.[0];
    const isRight = workload.isBinary
      ? expected.equals(result)
      : expected === result || JSON.stringify(expected) === JSON.stringify(result);
    if (!isRight) throw new Error(`wrong result for task ${index}`);
  });
}

const tasks = isStreamed ? [] : make(count);
const pool = await contestants[contestant].open(workload.fn, setup, workload);
const warmUp = make(Math.min(Math.ceil(count / 8), 50_000));
await pool.prepare?.(warmUp.length);
await (workload.isSerial ? runAll(pool, warmUp) : pool.map(warmUp));
await pool.prepare?.(count);
const startedAt = performance.now();
const cpuBefore = process.cpuUsage();
const results = await (isStreamed ? streamAll(pool) : runAll(pool, tasks));
const ms = performance.now() - startedAt;
const { user, system } = process.cpuUsage(cpuBefore);
const memory = { peakMb: peakMb() };
if (!isStreamed) await check(tasks, (await pool.collect?.(count)) ?? results);
await pool.close();
console.log(
  JSON.stringify({
    ms,
    rate: (1000 * count) / ms,
    cpuMicrosPerTask: (user + system) / count,
    ...memory,
    totalCount: count + warmUp.length,
  }),
);
