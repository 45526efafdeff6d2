// npm run chaos -- write [SEED]: kills the workers and the parent of a `write` and a `reduce` at random, and compares with a loop.
import { deepEqual, equal, ok } from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { parse } from 'csv-parse/sync';
import { workersOf } from '../support/processes.js';
import { cellOf, writeRows } from './files.js';

const RECORDS = Number(process.env.RECORDS ?? 300_000);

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

const program = (input, to) => `
  import { Reactor } from 'fork-reactor';
  import { csv, jsonLines, partitioned } from 'fork-reactor/files';
  const reactor = new Reactor({ parallelism: 4, stopOnError: false, retries: 20, retryDelayMs: 0, retryIf: (error) => error.name === 'WorkerCrashError' });
  const paths = (name) => process.argv[1] + '/' + name;
  const job = { tasks: csv(${JSON.stringify(input)}), checkpoint: paths('${to}.checkpoint') };
  console.log(JSON.stringify(await reactor.${callOf(to)}));`;

let seed = Number(process.argv[3] ?? 1);
const random = () => (seed = (seed * 48_271 + 11) % 2_147_483_647) / 2_147_483_647;

/** Runs the program until it is killed, or gives its summary. */
async function attempt(input, folder, to, faults) {
  const child = spawn(process.execPath, ['--input-type=module', '-e', program(input, to), folder], {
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

/** The place of each row in a file that has these rows below its header. */
function placesIn(file, rows) {
  let next = 2;
  return rows.map(({ note }) => {
    const line = next;
    next += note.split('\n').length;
    return { file, line };
  });
}

/**
 * Deals the rows out to small files, and gives their places. Some files are packed, empty, only a header or without a
 * last line end, and some have their columns in another order.
 */
function writeSmallFiles(folder, rows) {
  const places = [];
  mkdirSync(folder);
  for (let number = 0; places.length < rows.length; number++) {
    const own = rows.slice(places.length, places.length + (random() < 0.1 ? 0 : Math.ceil(random() * 120)));
    const columns = random() < 0.2 ? Object.keys(rows[0]).reverse() : Object.keys(rows[0]);
    const table = [columns, ...own.map((row) => columns.map((name) => cellOf(row[name])))];
    const text = own.length === 0 && random() < 0.5 ? '' : table.join('\n') + (random() < 0.3 ? '' : '\n');
    const file = join(folder, `${String(number).padStart(6, '0')}.csv${random() < 0.4 ? '.gz' : ''}`);
    writeFileSync(file, file.endsWith('.gz') ? gzipSync(text) : text);
    places.push(...placesIn(file, own));
  }
  return places;
}

/** Runs each kind of job over `input`, which holds `rows` at `places`, and has it write into `folder`. */
async function checkJobs(input, rows, places, folder) {
  mkdirSync(folder);
  const [lines, failed] = [[], []];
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
    while (!(summary = await attempt(input, folder, to, faults)))
      ok(!existsSync(path) || isRight(), 'the output appears only when it is whole');

    ok(isRight(), "the output is the loop's");
    const rejects = readFileSync(`${path}.rejects`, 'utf8').trim().split('\n');
    deepEqual(
      rejects.map((text) => JSON.parse(text)).map(({ index, file, line }) => ({ index, file, line })),
      failed.map((index) => ({ index, ...places[index] })),
      'each failure is rejected once, with its place',
    );
    equal(
      String([summary.succeeded, summary.failed, summary.written]),
      String([RECORDS - failed.length, failed.length, lines.length]),
    );
    ok(statSync(`${path}.checkpoint`).size < 64_000, 'the checkpoint is small');
    ok(!readdirSync(folder).some((name) => name.includes('.partial')), 'no partial file is left');
    console.log(
      `${basename(input)} to ${to}: ${RECORDS} records, ${faults.parents} parents and ${faults.workers} workers killed; the output and the rejects are a loop's`,
    );
  }

  const faults = { parents: 0, workers: 0 };
  let total;
  while (!(total = await attempt(input, folder, 'total', faults)));
  const good = rows.filter(({ id }) => id % 1009 > 0);
  equal(String(total), String(good.map(itemCountOf).reduce(chain, [0, 1])), "the total is the loop's");
  console.log(
    `${basename(input)} to a total: ${RECORDS} records, ${faults.parents} parents and ${faults.workers} workers killed; the total is a loop's`,
  );
}

const root = mkdtempSync(join(tmpdir(), 'fork-reactor-chaos-'));
try {
  const [file, small] = [join(root, 'orders.csv'), join(root, 'small-files')];
  await writeRows(file, RECORDS);
  const rows = parse(readFileSync(file), { columns: true });
  await checkJobs(file, rows, placesIn(file, rows), join(root, 'from-one'));
  await checkJobs(small, rows, writeSmallFiles(small, rows), join(root, 'from-many'));
} finally {
  rmSync(root, { recursive: true });
}
