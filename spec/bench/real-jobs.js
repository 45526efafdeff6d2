import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { contestants } from './contestants.js';
import { inTurns, measure, printTable, ROUNDS, whole } from './harness.js';
import { jobs, writeLines } from './jobs.js';
import { checkTarget } from './targets.js';

const pools = Object.keys(contestants).filter((name) => contestants[name].setups);
const FINALISTS = 2;
/** A pool that takes this many times as long as the plain loop is stopped. */
const PATIENCE = 3;

const times = (ratio) => `${ratio.toFixed(2)}×`;
const seconds = (ms) => (ms === Infinity ? `over ${PATIENCE} loops` : `${whole(ms / 1000)} s`);

/** Every pool runs once, plain and chunked. The quickest then take turns with ours and the loop. */
async function race(key, linesPath, finalists) {
  const job = jobs[key];
  console.error(`Measuring ${job.title}`);
  let expected;
  const run = async (request, timeoutMs) => {
    const { ms, digest } = await measure({ ...request, key, linesPath }, 'measure-job.js', timeoutMs);
    if (digest && digest !== (expected ??= digest))
      throw new Error(`${request.contestant} gave other results than the plain loop`);
    return { ms };
  };
  const entries = Object.fromEntries(
    pools.flatMap((contestant) => [
      [contestant, { contestant, setup: {} }],
      [`${contestant}, chunked`, { contestant, setup: { chunk: job.chunk } }],
    ]),
  );
  const loop = { contestant: 'loop' };
  const heats = {};
  if (!finalists) {
    const timeoutMs = Math.round(PATIENCE * (await run(loop)).ms);
    for (const [name, request] of Object.entries(entries)) heats[name] = (await run(request, timeoutMs)).ms;
    finalists = Object.keys(heats)
      .sort((a, b) => heats[a] - heats[b])
      .slice(0, FINALISTS);
  }
  const requests = {
    loop,
    ours: { contestant: 'fork-reactor' },
    ...Object.fromEntries(finalists.map((name) => [name, entries[name]])),
  };
  const figures = await inTurns(requests, { run, rounds: job.sibling ? Math.ceil(ROUNDS / 3) : ROUNDS });
  const [best] = finalists.toSorted((a, b) => figures[a].ms - figures[b].ms);
  const { ms } = figures.ours;
  return {
    ...job,
    key,
    heats,
    best,
    ms,
    loopMs: figures.loop.ms,
    bestMs: figures[best].ms,
    overLoop: figures.loop.ms / ms,
    overBest: figures[best].ms / ms,
  };
}

function checkJobTargets(rows) {
  const tools = rows.filter(({ isTool }) => isTool);
  const mean = tools.reduce((product, { overBest }) => product * overBest, 1) ** (1 / tools.length);
  if (tools.length === 3) checkTarget('the tool jobs against the best pool, geometric mean', mean);
  for (const { key, overBest, overLoop } of rows) {
    checkTarget(`${key} against the best pool`, overBest);
    checkTarget(`${key} against a plain loop`, overLoop);
  }
}

export async function compareJobs(keys) {
  const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-bench-'));
  const [linesPath, rows] = [join(folder, 'orders.jsonl'), []];
  try {
    for (const key of keys) {
      const { lineCount, sibling } = jobs[key];
      if (lineCount) await writeLines(linesPath, lineCount);
      // A long job meets the winner of its short size.
      const winner = rows.find((row) => row.key === sibling)?.best;
      rows.push(await race(key, linesPath, winner && [winner]));
    }
  } finally {
    rmSync(folder, { recursive: true });
  }
  printTable(
    ['Job', 'fork-reactor', 'Plain loop', 'Best other pool', 'Against the loop', 'Against that pool'],
    rows.map((row) => [
      row.title,
      seconds(row.ms),
      seconds(row.loopMs),
      `${seconds(row.bestMs)}, ${row.best}`,
      times(row.overLoop),
      times(row.overBest),
    ]),
  );
  printTable(
    ['One run: plain, chunked', ...pools],
    rows
      .filter(({ heats }) => pools[0] in heats)
      .map(({ key, heats }) => [
        key,
        ...pools.map((name) => `${seconds(heats[name])}, ${seconds(heats[`${name}, chunked`])}`),
      ]),
  );
  checkJobTargets(rows);
  return rows;
}
