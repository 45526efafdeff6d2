// Many workers whose tasks block without using the CPU, as a stand-in for a machine with that many cores.
import { Pool, Reactor } from 'fork-reactor';
import { block } from './actions.js';

const { workerCount, taskMs, isStreamed } = JSON.parse(process.argv[2]);
const pool = new Pool({ size: workerCount });
const reactor = new Reactor({ pool });
const tasksFor = (seconds) => Array(Math.round((workerCount * seconds * 1000) / taskMs)).fill(taskMs);

async function busyMsOf(tasks) {
  if (!isStreamed) return (await reactor.run({ action: block, tasks })).reduce((sum, ms) => sum + ms);
  let sum = 0;
  for await (const { value } of reactor.stream({ action: block, tasks: tasks.values() })) sum += value;
  return sum;
}

await pool.grow(workerCount);
await busyMsOf(tasksFor(2));
const [startedAt, cpuBefore] = [performance.now(), process.cpuUsage()];
const busyMs = await busyMsOf(tasksFor(5));
const [ms, { user, system }] = [performance.now() - startedAt, process.cpuUsage(cpuBefore)];
await pool.quit();
console.log(JSON.stringify({ busy: busyMs / workerCount / ms, parentCores: (user + system) / 1000 / ms }));
