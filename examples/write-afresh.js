// Each result reaches the output exactly once, however often this is killed and started again.
// A resumed stream gives the earlier results too, so the output is written from its start every time.
// node examples/write-afresh.js [OUTPUT]
import { createWriteStream, renameSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { Reactor } from 'fork-reactor';
import { deriveKey } from './actions.js';

const output = process.argv[2] ?? 'keys.csv';
const tasks = Array.from({ length: 600 }, (_, n) => `password ${n}`);

async function* toLines(outcomes) {
  for await (const { task, value } of outcomes) yield `${task},${value}\n`;
}

const outcomes = new Reactor().stream({ action: deriveKey, tasks, checkpoint: `${output}.checkpoint` });
await pipeline(outcomes, toLines, createWriteStream(`${output}.partial`, { flush: true }));
// Whoever reads the output never sees half of it.
renameSync(`${output}.partial`, output);
