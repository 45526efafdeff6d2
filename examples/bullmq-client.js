// Runs a job on the hosts that bullmq-host.js has started: node examples/bullmq-client.js [REDIS_URL]
import { Reactor } from 'fork-reactor';
import { BullMQPool } from 'fork-reactor/bullmq';
import * as actions from './actions.js';

const connection = { url: process.argv[2] ?? 'redis://127.0.0.1:6379' };
const pool = new BullMQPool({ connection, queue: 'examples', actions });
console.log(await new Reactor({ pool }).run({ action: actions.add5, tasks: [1, 2, 3] }));
await pool.quit();
