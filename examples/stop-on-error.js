// By default the first failure rejects the run, and brings the worker's own error along.
import { Reactor } from 'fork-reactor';
import { add5 } from './actions.js';

const reactor = new Reactor();
console.log(await reactor.run({ action: add5, tasks: [1, 2, 3] }));

try {
  await reactor.run({ action: add5, tasks: [1, 2, 'three'] });
} catch (error) {
  console.log(error.message);
  console.log(error.cause instanceof TypeError);
}
// Prints:
// [ 6, 7, 8 ]
// Task 2 failed: TypeError: "three" is not a number
// true
