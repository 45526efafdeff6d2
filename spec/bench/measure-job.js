// One real job, in a process of its own, timed from the import of the pool until its workers have gone.
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { createInterface } from 'node:readline';
import { contestants } from './contestants.js';
import { jobs, tuningJobs } from './jobs.js';

const { contestant, key, setup, linesPath } = JSON.parse(process.argv[2]);
const job = jobs[key] ?? tuningJobs[key];
const tasks = job.tasks?.();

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
console.log(
  JSON.stringify({ ms, digest: createHash('sha256').update(JSON.stringify(results)).digest('hex') }),
);
