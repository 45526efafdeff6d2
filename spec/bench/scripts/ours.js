import { Reactor } from 'fork-reactor';
import { add5 } from './ours-action.js';

const results = await new Reactor({ parallelism: 2 }).run({ action: add5, tasks: [1, 2] });
console.log(JSON.stringify({ sum: results[0] + results[1] }));
