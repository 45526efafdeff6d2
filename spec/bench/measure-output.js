// The peak memory of a `write` whose one task yields many megabytes. It prints its figures as JSON.
import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Pool, Reactor } from 'fork-reactor';
import * as files from 'fork-reactor/files';
import { peakMb } from './peak.js';

const { format, megabytes, fileName = 'output', options, hasCheckpoint } = JSON.parse(process.argv[2]);

const peakOfWorker = { module: new URL('peak.js', import.meta.url), export: 'peakMb' };

function* action(count) {
  for (let id = 0; id < count; id++) yield { id, text: String(id).padEnd(190, 'x') };
}

const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-bench-'));
const path = join(folder, fileName);
const pool = new Pool({ size: 1 });
try {
  const peaks = async () => [peakMb(), await pool.run(peakOfWorker, 0)];
  const before = await peaks();
  const count = megabytes * 5000;
  const checkpoint = hasCheckpoint ? join(folder, 'checkpoint') : undefined;
  const to = files[format](path, options);
  const { written } = await new Reactor({ pool }).write({ action, tasks: [count], to, checkpoint });
  if (written !== count) throw new Error('records are missing');
  const [parentMb, workerMb] = (await peaks()).map((mb, side) => mb - before[side]);
  console.log(JSON.stringify({ parentMb, workerMb, outputMb: statSync(path).size / 2 ** 20 }));
} finally {
  await pool.quit();
  rmSync(folder, { recursive: true });
}
