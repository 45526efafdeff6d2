// npm run bench -- files: `write` against the loops and the pool that a user would otherwise write.
import { once } from 'node:events';
import { createWriteStream, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inTurns, measure, median, printTable, whole } from './harness.js';
import { writeLines } from './jobs.js';
import { ofJson } from './orders.js';
import { checkTarget } from './targets.js';

const COUNT = 1e6;

/** Rows of about 150 bytes, of which 2% have a line break between quotes. */
export async function writeRows(path, count) {
  const file = createWriteStream(path);
  file.write('id,customer,placedAt,status,sku,price,count,address,note\n');
  for (let id = 0; id < count; id++) {
    const placedAt = new Date(17e11 + id * 1000).toISOString();
    const note = id % 50 === 0 ? '"Ring twice,\nthen leave it ""upstairs"""' : 'Leave it with the neighbours';
    const address = `${id % 900} Long Meadow Road Springfield`;
    const row = [
      id,
      `customer-${id % 50_000}@a.example`,
      placedAt,
      'paid',
      `A-${id % 9973}`,
      (id % 5000) / 100,
      1 + (id % 3),
      address,
      note,
    ];
    if (!file.write(`${row}\n`)) await once(file, 'drain');
  }
  await once(file.end(), 'close');
}

/** Runs the requests in turns, and checks that they all write the same bytes. */
async function race(requests, options) {
  let expected;
  const run = async (request) => {
    const { digest, ...figures } = await measure(request, 'measure-write.js');
    if (digest !== (expected ??= digest)) throw new Error(`${request.way} wrote other bytes than the others`);
    return figures;
  };
  return inTurns(requests, { run, ...options });
}

function microsecondsOfWork(path) {
  const orders = readFileSync(path, 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const time = () => {
    const startedAt = performance.now();
    for (const order of orders) ofJson(order);
    return (1000 * (performance.now() - startedAt)) / orders.length;
  };
  return median([time(), time(), time()]);
}

const CITIES = ['Zürich', 'São Paulo', 'Oslo', '東京'];

export const lightOrder = (id) => ({
  id,
  ts: new Date(17e11 + id * 1000).toISOString(),
  user: `user${(id * 7919) % 100_003}`,
  city: CITIES[id % 4],
  amount: ((id * 31) % 10_000) / 100,
  path: `/shop/items/${id % 977}?ref=mail`,
  agent: `Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/${100 + (id % 30)}`,
  note: id % 50 ? 'plain note' : 'said "hi",\nthen left',
});

export const cellOf = (value) => (/[",\n]/.test(value) ? `"${value.replaceAll('"', '""')}"` : value);

/** The orders of the light job, as JSON Lines or as CSV by the name. */
export async function writeLight(path, count) {
  const file = createWriteStream(path);
  const isCsv = path.endsWith('.csv');
  if (isCsv) file.write(`${Object.keys(lightOrder(0))}\n`);
  for (let id = 0; id < count; id++) {
    const text = isCsv ? Object.values(lightOrder(id)).map(cellOf) : JSON.stringify(lightOrder(id));
    if (!file.write(`${text}\n`)) await once(file, 'drain');
  }
  await once(file.end(), 'close');
}

export async function inTemporaryFolder(work) {
  const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-bench-'));
  try {
    await work(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const inFolder = (work) =>
  inTemporaryFolder((folder) =>
    work(...['orders.jsonl', 'orders.csv', 'other.jsonl'].map((name) => join(folder, name))),
  );

function printRaces(title, races) {
  printTable(
    [title, 'Seconds', "The parent's CPU seconds", "The workers'", "The parent's peak MB"],
    Object.entries(races).flatMap(([format, ways]) =>
      Object.entries(ways).map(([way, { ms, parentMs, workersMs, peakMb }]) => [
        `${format}: ${way}`,
        ...[ms / 1000, parentMs / 1000, workersMs / 1000, peakMb].map(whole),
      ]),
    ),
  );
}

const jsonWays = (job) => ({
  'a readline loop': { way: 'readline', ...job },
  'fork-reactor': { way: 'ours', ...job },
  'fork-reactor with a checkpoint': { way: 'ours', ...job, hasCheckpoint: true },
  'piscina, with pieces of 1 MB': { way: 'piscina', ...job },
});

export const lightFiles = () =>
  inFolder(async (path, rows) => {
    const fn = 'ofLight';
    await Promise.all([writeLight(path, COUNT), writeLight(rows, COUNT)]);
    const json = await race(jsonWays({ path, fn }));
    const csv = await race({
      'fork-reactor': { way: 'ours', path: rows, fn },
      'a Papa Parse loop': { way: 'papa', path: rows, fn },
    });
    printRaces('A million light orders', { 'JSON Lines': json, CSV: csv });
    const ours = json['fork-reactor'];
    checkTarget('light JSON Lines against a readline loop', json['a readline loop'].ms / ours.ms);
    checkTarget('light JSON Lines against piscina', json['piscina, with pieces of 1 MB'].ms / ours.ms);
    checkTarget('light CSV against a Papa Parse loop', csv['a Papa Parse loop'].ms / csv['fork-reactor'].ms);
    checkTarget("the workers' CPU time over the parent's in `write`", ours.workersMs / ours.parentMs);
    checkTarget('the time of `write` with a checkpoint', json['fork-reactor with a checkpoint'].ms / ours.ms);
  });

export const longFile = () =>
  inFolder(async (few, _rows, many) => {
    await Promise.all([writeLight(few, COUNT), writeLight(many, 10 * COUNT)]);
    const write = (path, options) => race({ write: { way: 'ours', path, fn: 'ofLight' } }, options);
    const [short, long] = [await write(few), await write(many, { rounds: 1 })];
    printRaces('Light orders', { 'A million': short, 'Ten million': long });
    checkTarget(
      "the parent's memory in `write`, at ten times the input",
      long.write.peakMb / short.write.peakMb,
    );
  });

export const totals = () =>
  inFolder(async (path) => {
    await writeLight(path, COUNT);
    const job = { path, fn: 'ofLight' };
    const total = await race({
      'a readline loop': { way: 'reduceInLoop', ...job },
      reduce: { way: 'reduce', ...job },
    });
    const keyed = { way: 'ours', path, fn: 'ofLightWithKey', ignoresOrder: true };
    const split = await race({ 'one file': keyed, '40 keys': { ...keyed, by: 'shop' } });
    printRaces('A million light orders', { 'A total by key': total, Written: split });
    checkTarget('`reduce` against a readline loop', total['a readline loop'].ms / total.reduce.ms);
    checkTarget(
      "the workers' CPU time over the parent's in `reduce`",
      total.reduce.workersMs / total.reduce.parentMs,
    );
    checkTarget('`partitioned` with 40 keys against one file', split['one file'].ms / split['40 keys'].ms);
  });

export const files = () =>
  inFolder(async (path, rows, few) => {
    await Promise.all([writeLines(path, COUNT), writeRows(rows, COUNT), writeLines(few, COUNT / 10)]);
    const json = await race(jsonWays({ path }));
    const csv = await race({
      'a csv-parse loop': { way: 'csvParse', path: rows },
      'fork-reactor': { way: 'ours', path: rows },
      'a Papa Parse loop': { way: 'papa', path: rows },
    });
    const slow = await race(
      { 'fork-reactor': { way: 'ours', path: few, fn: 'ofJsonSlowly' } },
      { rounds: 1 },
    );
    printRaces(`A million orders, ${whole(microsecondsOfWork(few))} µs of work each`, {
      'JSON Lines': json,
      CSV: csv,
      'A tenth as many, with 30 times the work': slow,
    });
    const ours = json['fork-reactor'];
    checkTarget('JSON Lines against a readline loop', json['a readline loop'].ms / ours.ms);
    checkTarget('JSON Lines against piscina', json['piscina, with pieces of 1 MB'].ms / ours.ms);
    checkTarget('CSV against a csv-parse loop', csv['a csv-parse loop'].ms / csv['fork-reactor'].ms);
    checkTarget('CSV against a Papa Parse loop', csv['a Papa Parse loop'].ms / csv['fork-reactor'].ms);
    checkTarget("the parent's share of one core in `write`", ours.parentMs / ours.ms);
  });
