// Run this on each machine: node examples/bullmq-host.js [REDIS_URL]
import { startHost } from 'fork-reactor/bullmq';
import * as actions from './actions.js';

const connection = { url: process.argv[2] ?? 'redis://127.0.0.1:6379' };
const host = await startHost({ connection, queue: 'examples', actions });
console.log('Serving the queue "examples". Ctrl-C leaves without failing a task.');
process.once('SIGINT', () => host.close());
// A machine that is being taken away gives about 30 s of notice.
process.once('SIGTERM', () => host.close({ timeoutMs: 25_000 }));
