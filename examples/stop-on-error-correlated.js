// Pairs each task with its result. After a failure, the error holds what had finished.
import { Reactor } from 'fork-reactor';
import { add5 } from './actions.js';

const reactor = new Reactor({ parallelism: 1 });
console.log(await reactor.run({ action: add5, tasks: [1, 2], correlateTasksToResults: true }));

try {
  await reactor.run({ action: add5, tasks: [1, 'two', 3], correlateTasksToResults: true });
} catch (error) {
  for (const { task, status } of error.partialResults) console.log(task, status);
}
// Prints:
// [ [ 1, 6 ], [ 2, 7 ] ]
// 1 fulfilled
// two rejected
