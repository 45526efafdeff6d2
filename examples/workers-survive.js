// A worker whose action throws takes the next task.
import { Reactor } from 'fork-reactor';
import { add5 } from './actions.js';

const outcomes = await new Reactor({ parallelism: 1 }).runSettled({
  action: add5,
  tasks: ['a', 'b', 'c', 1],
});
const pids = outcomes.filter(({ status }) => status === 'rejected').map(({ reason }) => reason.pid);
console.log(`${pids.length} failures in ${new Set(pids).size} process, and then`, outcomes[3].value);
// Prints:
// 3 failures in 1 process, and then 6
