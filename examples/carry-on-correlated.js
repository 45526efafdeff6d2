// Pairs show which task a null belongs to.
import { Reactor } from 'fork-reactor';
import { add5 } from './actions.js';

const reactor = new Reactor({ stopOnError: false });
console.log(await reactor.run({ action: add5, tasks: ['1', 2, 3], correlateTasksToResults: true }));
// Prints:
// [ [ '1', null ], [ 2, 7 ], [ 3, 8 ] ]
