import { appendFileSync, openSync, writeSync } from 'node:fs';
import { defineAction } from 'fork-reactor';

let hasRun = false;

export const setup = (trace) => openSync(trace, 'a');

/** Says that it has started, in a file that outlives the worker, and then computes for 50 microseconds. */
export const leaveTrace = defineAction(import.meta.url, (index, { state: fd, shared: trace }) => {
  writeSync(fd, `${index} ${process.pid}\n`);
  if (!hasRun) appendFileSync(`${trace}.ready`, ` ${process.pid} `);
  hasRun = true;
  for (const end = performance.now() + 0.05; performance.now() < end;);
  return 3 * index;
});
