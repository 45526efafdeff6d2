// npm run tune [-- JOB... "FLAGS"...]: the speed of each kind of job with V8 settings, against none.
// Without FLAGS it measures the settings that workers get on this Node.
import { inTurns, measure, printTable, ROUNDS, whole } from './harness.js';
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

console.log(`Node ${process.version}, V8 ${process.versions.v8}, medians of ${ROUNDS}`);
const rows = [];
for (const key of keys) {
  const requests = setups.map((setup) => ({ contestant: 'fork-reactor', key, setup }));
  const [plain, ...tuned] = Object.values(
    await inTurns({ ...requests }, { run: (request) => measure(request, 'measure-job.js') }),
  );
  if (tuned.some(({ digest }) => digest !== plain.digest))
    throw new Error(`The settings changed the results of ${key}.`);
  rows.push([key, `${whole(plain.ms)} ms`, ...tuned.map(({ ms }) => `${(plain.ms / ms).toFixed(2)}×`)]);
}
printTable(['Job', 'Without settings', ...(candidates.length > 0 ? candidates : ['With them'])], rows);
