// Without stopOnError, a failed task's result is null.
import { Reactor } from 'fork-reactor';
import { add5 } from './actions.js';

const results = await new Reactor({ stopOnError: false }).run({
  action: add5,
  tasks: ['1', 2, 3, 4, 5],
  onTaskError: (error) => console.log(error.message),
});
console.log(results);
// Prints:
// Task 0 failed: TypeError: "1" is not a number
// [ null, 7, 8, 9, 10 ]
