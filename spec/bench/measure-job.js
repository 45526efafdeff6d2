// One real job, in a process of its own, timed from the import of the pool until its workers have gone.
import { createHash } from 'node:crypto';
import { createReadStream, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { contestants } from './contestants.js';
import { jobs, tuningJobs } from './jobs.js';

const { contestant, key, setup, linesPath, isHalved } = JSON.parse(process.argv[2]);
const job = jobs[key] ?? tuningJobs[key];
const tasks = job.tasks?.().filter((_, n) => !isHalved || n % 2);

/** Of this process and its workers that have ended. Linux counts it in hundredths of a second. */
function cpuMsSoFar() {
  const fields = readFileSync('/proc/self/stat', 'latin1').split(') ').at(-1).split(' ');
  return fields.slice(11, 15).reduce((sum, ticks) => sum + 10 * ticks, 0);
}

async function streamLines(pool) {
  let [count, sum] = [0, 0];
  await pool.stream(
    createInterface({ input: createReadStream(linesPath), crlfDelay: Infinity }),
    ({ id, total }) => {
      if (id !== count++) throw new Error('a result is out of order');
      sum += total;
    },
  );
  return [count, sum];
}

const startedAt = performance.now();
const pool = await contestants[contestant].open(job.fn, setup, { isCold: true });
const results = await (tasks ? pool.map(tasks) : streamLines(pool));
await pool.close();
const ms = performance.now() - startedAt;
const cpuMs = isHalved ? cpuMsSoFar() : undefined;
const digest = createHash('sha256').update(JSON.stringify(results)).digest('hex');
console.log(JSON.stringify({ ms, digest, cpuMs }));
