// npm run chaos -- write [SEED]: kills the workers and the parent of a `write` and a `reduce` at random, and compares with a loop.
import { equal, ok } from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { parse } from 'csv-parse/sync';
import { workersOf } from '../support/processes.js';
import { writeRows } from './files.js';

const RECORDS = 300_000;

/** Gives no record, one or two, or fails. It computes for 50 microseconds. */
function* itemsOf({ id, count, note }) {
  for (const end = performance.now() + 0.05; performance.now() < end;);
  for (let item = 1; item < count; item++) yield { id, item, note };
  if (id % 1009 === 0) throw new Error('a bad order');
}

/** For `reduce`: a hash that changes if any order is missing, repeated or out of place. */
function itemCountOf({ id, count }) {
  for (const end = performance.now() + 0.05; performance.now() < end;);
  if (id % 1009 === 0) throw new Error('a bad order');
  return [Number(id) + Number(count), 31];
}
const chain = ([a, scaleA], [b, scaleB]) => [(Math.imul(a, scaleB) + b) | 0, Math.imul(scaleA, scaleB)];

const callOf = (to) => {
  if (to === 'total')
    return `reduce({ ...job, action: ${itemCountOf}, initial: [0, 1], add: ${chain}, merge: ${chain} })`;
  const output =
    to === 'folder'
      ? `partitioned(paths('folder'), jsonLines('part.jsonl.gz'), { by: 'item', maxFileMb: 4 })`
      : `jsonLines(paths('${to}'))`;
  return `write({ ...job, action: ${itemsOf}, to: ${output}, rejects: paths('${to}.rejects') })`;
};

const program = (to) => `
  import { Reactor } from 'fork-reactor';
  import { csv, jsonLines, partitioned } from 'fork-reactor/files';
  const reactor = new Reactor({ parallelism: 4, stopOnError: false, retries: 20, retryDelayMs: 0, retryIf: (error) => error.name === 'WorkerCrashError' });
  const paths = (name) => process.argv[1] + '/' + name;
  const job = { tasks: csv(paths('orders.csv')), checkpoint: paths('${to}.checkpoint') };
  console.log(JSON.stringify(await reactor.${callOf(to)}));`;

let seed = Number(process.argv[3] ?? 1);
const random = () => (seed = (seed * 48_271 + 11) % 2_147_483_647) / 2_147_483_647;

/** Runs the program until it is killed, or gives its summary. */
async function attempt(folder, to, faults) {
  const child = spawn(process.execPath, ['--input-type=module', '-e', program(to), folder], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  // The time grows, so that the job also ends on a machine where a start takes seconds.
  const killParent = setTimeout(
    () => child.kill('SIGKILL') && faults.parents++,
    200 + random() * (2500 + 200 * faults.parents),
  );
  const killWorkers = setInterval(() => {
    try {
      const workers = workersOf(child.pid);
      if (workers.length > 0 && process.kill(workers[Math.floor(random() * workers.length)], 'SIGKILL'))
        faults.workers++;
    } catch {
      // It has just ended.
    }
  }, 400);
  const [output, [code, signal]] = await Promise.all([child.stdout.toArray(), once(child, 'exit')]);
  clearTimeout(killParent);
  clearInterval(killWorkers);
  ok(code === 0 || signal === 'SIGKILL', 'only a kill ends the job early');
  return code === 0 ? JSON.parse(output.join('')) : undefined;
}

const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-chaos-'));
try {
  await writeRows(join(folder, 'orders.csv'), RECORDS);
  const [lines, failed] = [[], []];
  const rows = parse(readFileSync(join(folder, 'orders.csv')), { columns: true });
  rows.forEach((row, index) => {
    try {
      lines.push(...[...itemsOf(row)].map((item) => `${JSON.stringify(item)}\n`));
    } catch {
      failed.push(index);
    }
  });
  const byItem = [1, 2].flatMap((item) => lines.filter((line) => JSON.parse(line).item === item));

  for (const to of ['items.jsonl', 'items.jsonl.gz', 'folder']) {
    const [path, faults] = [join(folder, to), { parents: 0, workers: 0 }];
    const textOf = (file) => String((file.endsWith('.gz') ? gunzipSync : String)(readFileSync(file)));
    const partsOf = () =>
      readdirSync(path, { recursive: true })
        .filter((name) => name.endsWith('.gz'))
        .sort();
    const isRight = () =>
      to === 'folder'
        ? partsOf()
            .map((name) => textOf(join(path, name)))
            .join('') === byItem.join('')
        : textOf(path) === lines.join('');
    let summary;
    while (!(summary = await attempt(folder, to, faults)))
      ok(!existsSync(path) || isRight(), 'the output appears only when it is whole');

    ok(isRight(), "the output is the loop's");
    const rejects = readFileSync(`${path}.rejects`, 'utf8').trim().split('\n');
    equal(
      String(rejects.map((line) => JSON.parse(line).index)),
      String(failed),
      'each failure is rejected once',
    );
    equal(
      String([summary.succeeded, summary.failed, summary.written]),
      String([RECORDS - failed.length, failed.length, lines.length]),
    );
    ok(statSync(`${path}.checkpoint`).size < 64_000, 'the checkpoint is small');
    ok(!readdirSync(folder).some((name) => name.includes('.partial')), 'no partial file is left');
    console.log(
      `${to}: ${RECORDS} records, ${faults.parents} parents and ${faults.workers} workers killed; the output and the rejects are a loop's`,
    );
  }

  const faults = { parents: 0, workers: 0 };
  let total;
  while (!(total = await attempt(folder, 'total', faults)));
  const good = rows.filter(({ id }) => id % 1009 > 0);
  equal(String(total), String(good.map(itemCountOf).reduce(chain, [0, 1])), "the total is the loop's");
  console.log(
    `reduce: ${RECORDS} records, ${faults.parents} parents and ${faults.workers} workers killed; the total is a loop's`,
  );
} finally {
  rmSync(folder, { recursive: true });
}
