import work from './work.cjs';
import { workloads } from './workloads.js';

const { fn, task } = workloads[process.argv[2]];
const half = Number(process.argv[3]);
let tasks, results;

process.on('message', (message) => {
  if (message === 'run') results = tasks.map(work[fn]);
  else if (message !== 'collect')
    tasks = Array.from({ length: (message + 1 - half) >> 1 }, (_, n) => task(2 * n + half));
  process.send(message === 'collect' ? results : 'done');
});
