// A task that never yields still times out: its worker is killed and replaced.
import { Reactor } from 'fork-reactor';
import { countDown } from './actions.js';

const reactor = new Reactor({ resultTimeoutMs: 500 });
const outcomes = await reactor.runSettled({ action: countDown, tasks: [3, -1, 5] });
console.log(outcomes.map((outcome) => outcome.value ?? outcome.reason.name));
// Prints:
// [ 3, 'TaskTimeoutError', 5 ]
