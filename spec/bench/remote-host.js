import { Worker } from 'bullmq';
import { startHost } from 'fork-reactor/bullmq';
import * as actions from './actions.js';
import work from './work.cjs';

const connection = JSON.parse(process.argv[2]);
await startHost({ connection, queue: 'bench', actions, parallelism: 1 });
// At its quickest: the task runs in the worker's own process, with many jobs in flight.
await new Worker(
  'plain',
  async ({ name, data: [index, tasks] }) => [index, tasks.map((task) => work[name](task))],
  {
    connection,
    concurrency: 64,
  },
).waitUntilReady();
console.log('serving');
