import { appendFileSync } from 'node:fs';
import { defineAction, isWorker, Reactor } from 'fork-reactor';

export const wait = defineAction(import.meta.url, (ms) => new Promise((resolve) => setTimeout(resolve, ms)));

// The depth keeps a failure of this check from really forking without end.
const depth = Number(process.env.DEPTH ?? 0);
setTimeout(async () => {
  if (depth > 1) return;
  const ending = await new Reactor({ env: { DEPTH: String(depth + 1) } })
    .run({ action: wait, tasks: [5000] })
    .catch(String);
  if (!isWorker) appendFileSync('unguarded.txt', String(ending));
}, 200);
