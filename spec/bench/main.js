// npm run bench [-- NAME... | all]: prints the tables of docs/performance.md, and redraws its chart if all real jobs were run.
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { drawChart } from './chart.js';
import { compare, printComparison } from './comparison.js';
import { extras } from './extras.js';
import { files, lightFiles, longFile, totals } from './files.js';
import { folders } from './folders.js';
import { calibrate, ROUNDS } from './harness.js';
import { jobs } from './jobs.js';
import { largeValues } from './large-values.js';
import { compareJobs } from './real-jobs.js';
import { printTargets } from './targets.js';
import { workloads } from './workloads.js';

const others = {
  files,
  'light-files': lightFiles,
  'long-file': longFile,
  totals,
  folders,
  ...extras,
  ...largeValues,
};
const known = [...Object.keys(jobs), ...Object.keys(workloads), ...Object.keys(others)];
/** These give the README's figures and those for folders, within a quarter of an hour. */
const USUAL = ['transpile', 'light-files', 'totals', 'folders'];
const named = process.argv.slice(2);
const asked = named.length === 0 ? USUAL : named.includes('all') ? known : named;
const unknown = asked.find((name) => !known.includes(name));
if (unknown) {
  console.error(`There is no benchmark "${unknown}". Choose from: all, ${known.join(', ')}.`);
  process.exit(2);
}
const isWanted = (name) => asked.includes(name);

calibrate();
console.log(`Node ${process.version} on ${cpus().length} × ${cpus()[0].model}, medians of ${ROUNDS}`);
const jobKeys = Object.keys(jobs).filter(isWanted);
const jobRows = jobKeys.length > 0 ? await compareJobs(jobKeys) : [];
if (jobRows.length === Object.keys(jobs).length)
  writeFileSync(new URL('../../docs/performance.svg', import.meta.url), drawChart(jobRows));
const rows = [];
for (const key of Object.keys(workloads).filter(isWanted)) rows.push(await compare(key));
if (rows.length > 0) printComparison(rows);
for (const [name, run] of Object.entries(others)) if (isWanted(name)) await run();
printTargets();
