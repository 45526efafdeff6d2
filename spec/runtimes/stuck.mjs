import { Reactor } from 'fork-reactor';
import { act } from './actions.mjs';

await new Reactor().run({ action: act, tasks: [{ pidFile: 'stuck.pid', spin: true }] });
