// npm run chaos -- nights [SEED]: the nights of spec/nights, many more of them, and every fourth round in real workers.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { playNights } from '../nights/play.js';

const first = Number(process.argv[3] ?? 1);
const [roundCount, nightCount] = [Number(process.env.ROUNDS ?? 8), 25];
for (let seed = first; seed < first + roundCount; seed++) {
  const root = mkdtempSync(join(tmpdir(), 'fork-reactor-nights-'));
  const options = { seed, nightCount, keepRemoved: seed % 3 === 0, hasWorkers: seed % 4 === 0 };
  console.log(options, `in ${root}`);
  console.log(`  equal to a first run after each night and ${await playNights({ root, ...options })} kills`);
  rmSync(root, { recursive: true });
}
