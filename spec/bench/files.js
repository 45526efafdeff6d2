// npm run bench -- files: `write` against the loops and the pool that a user would otherwise write.
import { once } from 'node:events';
import { createWriteStream, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inTurns, measure, median, printTable, whole } from './harness.js';
import { writeLines } from './jobs.js';
import { ofJson } from './orders.js';
import { judge } from './targets.js';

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

export async function files() {
  const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-bench-'));
  const [path, rows, few, many] = ['orders.jsonl', 'orders.csv', 'few.jsonl', 'many.jsonl'].map((name) =>
    join(folder, name),
  );
  try {
    await Promise.all([writeLines(path, COUNT), writeRows(rows, COUNT), writeLines(few, COUNT / 10)]);
    const json = await race({
      'a readline loop': { way: 'readline', path },
      'fork-reactor': { way: 'ours', path },
      'fork-reactor with a checkpoint': { way: 'ours', path, hasCheckpoint: true },
      'piscina, with pieces of 1 MB': { way: 'piscina', path },
    });
    const csv = await race({
      'a csv-parse loop': { way: 'csvParse', path: rows },
      'fork-reactor': { way: 'ours', path: rows },
      'a Papa Parse loop': { way: 'papa', path: rows },
    });
    const { slow } = await race({ slow: { way: 'ours', path: few, fn: 'ofJsonSlowly' } }, { rounds: 1 });
    await writeLines(many, 10 * COUNT);
    const { large } = await race({ large: { way: 'ours', path: many } }, { rounds: 1 });

    printTable(
      [
        `A million orders, ${whole(microsecondsOfWork(few))} µs of work each`,
        'Seconds',
        "The parent's CPU seconds",
        "The parent's peak MB",
      ],
      Object.entries({ 'JSON Lines': json, CSV: csv }).flatMap(([format, ways]) =>
        Object.entries(ways).map(([way, { ms, parentMs, peakMb }]) => [
          `${format}: ${way}`,
          ...[ms / 1000, parentMs / 1000, peakMb].map(whole),
        ]),
      ),
    );
    const ours = json['fork-reactor'];
    judge('JSON Lines against a readline loop', json['a readline loop'].ms / ours.ms);
    judge('JSON Lines against piscina', json['piscina, with pieces of 1 MB'].ms / ours.ms);
    judge('CSV against a csv-parse loop', csv['a csv-parse loop'].ms / csv['fork-reactor'].ms);
    judge('CSV against a Papa Parse loop', csv['a Papa Parse loop'].ms / csv['fork-reactor'].ms);
    judge("the parent's share of one core in `write`", ours.parentMs / ours.ms);
    judge("the parent's memory in `write`, at ten times the input", large.peakMb / ours.peakMb);
    printTable(
      ["A worker's CPU time for each record", "The parent's", 'Cores that one parent can feed'],
      [
        [large, 10 * COUNT],
        [slow, COUNT / 10],
      ].map(([{ workersMs, parentMs }, count]) => [
        ...[workersMs, parentMs].map((ms) => `${whole((1000 * ms) / count)} µs`),
        Math.floor(workersMs / parentMs),
      ]),
    );
  } finally {
    rmSync(folder, { recursive: true });
  }
}
