import { fileURLToPath } from 'node:url';
import workerpool from 'workerpool';

const worker = fileURLToPath(new URL('workerpool-action.js', import.meta.url));
const pool = workerpool.pool(worker, { workerType: 'process', maxWorkers: 2 });
const results = await Promise.all([1, 2].map((x) => pool.exec('add5', [x])));
await pool.terminate();
console.log(JSON.stringify({ sum: results[0] + results[1] }));
