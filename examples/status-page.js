// Shows a run in the terminal and in the browser: node examples/status-page.js [TASKS]
import { Reactor } from 'fork-reactor';
import { serveStatus } from 'fork-reactor/status';
import { deriveKey } from './actions.js';

const reactor = new Reactor({ stopOnError: false });
const server = await serveStatus(reactor);
console.log(`Open ${server.url}`);

const length = Number(process.argv[2] ?? 20_000);
const tasks = Array.from({ length }, (_, n) => (n % 1500 === 7 ? null : `password ${n}`));
await reactor.run({ action: deriveKey, tasks, progress: true });
await server.close();
