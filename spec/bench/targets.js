// Every figure that the benchmark checks, as `[floor, aim]`. Missing a floor is a regression, and fails the benchmark.
// Where a floor lies far below its aim, it is the worst figure measured on two cores, less about 15% for noise.
import { printTable, whole } from './harness.js';

const isOld = parseInt(process.versions.node) < 22;

const AT_LEAST = {
  'the tool jobs against the best pool, geometric mean': isOld ? [1.2, 1.2] : [0.85, 1.05],
  'transpile against the best pool': [0.95, 0.95],
  'transpile against a plain loop': [0.95, 0.95],
  'format against the best pool': isOld ? [0.95, 0.95] : [0.84, 0.95],
  'format against a plain loop': [0.95, 0.95],
  'format-long against the best pool': isOld ? [0.93, 0.95] : [0.78, 0.95],
  'format-long against a plain loop': [0.95, 0.95],
  'parse against the best pool': isOld ? [0.78, 0.95] : [0.74, 0.95],
  'parse against a plain loop': [0.95, 0.95],
  'compress against the best pool': isOld ? [0.74, 0.95] : [0.79, 0.95],
  'compress against a plain loop': [0.95, 0.95],
  'lines against the best pool': [0.62, 0.95],
  'lines against a plain loop': isOld ? [0.6, 1] : [0.52, 1],

  'numbers against the best process pool': [30, 30],
  'strings against the best process pool': [15, 15],
  'objects against the best process pool': [8, 8],
  'short against the ceiling': [0.9, 0.9],
  'long against the ceiling': [0.77, 0.97],
  'buffers against the best process pool': isOld ? [0.53, 1.2] : [0.72, 1.2],
  'calls against the best process pool': isOld ? [0.8, 0.8] : [0.5, 0.8],
  'skewed against the ideal': [0.77, 0.77],

  'JSON Lines against a readline loop': isOld ? [1.1, 2.3] : [0.95, 1.7],
  'JSON Lines against piscina': [0.44, 1],
  'CSV against a csv-parse loop': isOld ? [2.6, 4] : [1.6, 4],
  'CSV against a Papa Parse loop': [0.9, 1.3],
  'light JSON Lines against a readline loop': isOld ? [1.6, 3] : [1.2, 1.8],
  'light JSON Lines against piscina': isOld ? [0.9, 1.5] : [0.85, 1.5],
  'light CSV against a Papa Parse loop': isOld ? [1.2, 1.8] : [1, 1.8],
  "the workers' CPU time over the parent's in `write`": isOld ? [4, 16] : [3.3, 16],
  '`reduce` against a readline loop': isOld ? [1.2, 2] : [1.05, 1.8],
  "the workers' CPU time over the parent's in `reduce`": isOld ? [4, 16] : [3.3, 16],
  '`partitioned` with 40 keys against one file': [0.7, 1],

  'a folder of small files against piscina': [0.6, 1],
  'a folder of small gzip files against piscina': [0.6, 1],
  '`reduce` over small files against piscina': [0.6, 1],
  'tiny gzip partitions against plain `fs`': [0.6, 1],
  'Markdown into `mirrored` against piscina': [0.8, 1],
  'large gzip files into `mirrored` against piscina': [0.55, 1],
  'ten more files into `partitioned` against a first run': [8, 30],
  'a first run with `incremental` against one without': [0.85, 1],

  'throughput with `progress` on a terminal': [0.97, 0.97],
  'throughput with `progress` in a pipe': [0.97, 0.97],
  'throughput with the status page': [0.97, 0.97],
  'share of the time that 64 workers are busy, with `run`': isOld ? [0.82, 0.9] : [0.73, 0.9],
  'share of the time that 64 workers are busy, with `stream`': isOld ? [0.81, 0.9] : [0.75, 0.9],
  'a script of two tasks against workerpool': isOld ? [0.42, 0.7] : [0.63, 0.7],
  '`BullMQPool` against a job for each task': [10, 10],
  '`BullMQPool` against the local pool, at 10 ms': [0.85, 0.85],
};

const AT_MOST = {
  "the parent's share of one core in `write`": isOld ? [0.4, 0.2] : [0.53, 0.2],
  "the parent's memory in `write`, at ten times the input": [1.2, 1],
  'the time of `write` with a checkpoint': [1.15, 1],
  'the time for 20,000 unchanged paths over listing and stats': [3, 1.5],
  "the parent's MB for 100,000 files into `mirrored`, with `incremental`": [300, 300],
  "the parent's CPU milliseconds for a small file": [0.3, 0.05],
  'the longest stall in ms while 100,000 files are listed and checked': [100, 100],
  "the parent's memory in `stream`, at ten times the input": [1.6, 1.05],
  "the parent's MB in a `stream` of 5 million tasks, with a checkpoint or without": isOld
    ? [150, 150]
    : [250, 150],
  'the time of `run` at ten times the input': [11, 11],
  'the MB of eight workers with 200 MB of `shared`': [560, 400],
  'copies of `shared` in eight workers': [1.3, 1],
  'copies of `shared` in each worker, without the addon': [1.2, 1],
  "a further worker's start with `shared`, against one without": [1.3, 1],
  "the parent's memory for one task's output, against its size": [2.5, 2],
  "the worker's memory for one task's output, against its size": [2.5, 2],
  'bytes for each of 1,000,000 keys': [64, 64],
  'bytes for each of 10,000,000 keys': [64, 64],
};

const rows = [];

export function checkTarget(title, reached) {
  const isUpper = title in AT_MOST;
  const [floor, aim] = (isUpper ? AT_MOST : AT_LEAST)[title];
  const isMet = isUpper ? reached <= floor : reached >= floor;
  if (!isMet) process.exitCode = 1;
  rows.push([title, whole(reached), `${isUpper ? 'at most ' : ''}${floor}`, aim, isMet ? 'met' : 'MISSED']);
}

export const printTargets = () =>
  rows.length > 0 && printTable(['Target', 'Reached', 'Floor', 'Aim', ''], rows);
