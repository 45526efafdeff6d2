// npm run tune [-- JOB... "FLAGS"...]: the speed of each kind of job with V8 settings, against none.
// Without FLAGS it measures the settings that workers get on this Node. It needs Linux and `taskset`.
//
// Runs that take turns differ by more than the settings do. So all runs of a job share one core at the same time,
// where they meet the same noise, and their CPU times are compared. Each has one worker and half of the tasks.
import { readFileSync } from 'node:fs';
import { measure, median, printTable, ROUNDS, whole } from './harness.js';
import { jobs, tuningJobs } from './jobs.js';

const words = process.argv.slice(2);
const [candidates, asked] = [true, false].map((isFlag) =>
  words.filter((word) => word.startsWith('--') === isFlag),
);
const keys =
  asked.length > 0
    ? asked
    : [...Object.keys(jobs).filter((key) => jobs[key].isTool), ...Object.keys(tuningJobs)];
// An explicit `execArgv` is left as it is.
const setups = [
  { execArgv: [] },
  ...(candidates.length > 0 ? candidates.map((flags) => ({ execArgv: flags.split(' ') })) : [{}]),
];

function allowedCores() {
  const [, list] = /Cpus_allowed_list:\s*(\S+)/.exec(readFileSync('/proc/self/status', 'latin1'));
  return list.split(',').flatMap((span) => {
    const [first, last = first] = span.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, n) => first + n);
  });
}

async function rowOf(key, core) {
  const request = { contestant: 'fork-reactor', key, core, isHalved: true };
  const rounds = [];
  while (rounds.length < ROUNDS) {
    const runs = await Promise.all(
      setups.map((setup) => measure({ ...request, setup: { ...setup, parallelism: 1 } }, 'measure-job.js')),
    );
    if (runs.some(({ digest }) => digest !== runs[0].digest))
      throw new Error(`The settings changed the results of ${key}.`);
    rounds.push(runs.map(({ cpuMs }) => cpuMs));
  }
  const gains = setups.map((_, at) => `${median(rounds.map((times) => times[0] / times[at])).toFixed(2)}×`);
  return [key, `${whole(median(rounds.map(([plain]) => plain)))} ms`, ...gains.slice(1)];
}

console.log(`Node ${process.version}, V8 ${process.versions.v8}, medians of ${ROUNDS}`);
const [rows, waiting] = [[], keys.entries()];
await Promise.all(
  allowedCores().map(async (core) => {
    for (const [at, key] of waiting) rows[at] = await rowOf(key, core);
  }),
);
printTable(
  ['Job', 'CPU time without settings', ...(candidates.length > 0 ? candidates : ['With them'])],
  rows,
);
