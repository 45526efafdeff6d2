// One pool serves single calls, a proxy and a reactor, so its workers are forked only once.
import { Pool, Reactor } from 'fork-reactor';
import { add5 } from './actions.js';

const pool = new Pool({ size: 2 });
await pool.grow(2);
console.log(await pool.run(add5, 1, { priority: 1 }));
console.log(await pool.proxy(new URL('./actions.js', import.meta.url)).countDown(7));
console.log(await new Reactor({ pool }).run({ action: add5, tasks: [10, 20] }));
await pool.quit();
// Prints:
// 6
// 7
// [ 15, 25 ]
