import { writeFileSync } from 'node:fs';
import { Reactor } from 'fork-reactor';
import { act } from './actions.mjs';

process.on('SIGINT', () => setTimeout(writeFileSync, 500, 'gate', ''));
const [outcome] = await new Reactor().runSettled({
  action: act,
  tasks: [{ pidFile: 'running.pid', gate: 'gate' }],
});
writeFileSync('outcome.txt', outcome.reason?.message ?? outcome.status);
