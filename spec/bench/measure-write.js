// One way to turn a file of orders into JSON Lines, in a process of its own, timed from its import until all is closed.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import {
  createReadStream,
  createWriteStream,
  openSync,
  readdirSync,
  readFileSync,
  readSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { createInterface } from 'node:readline';
import * as orders from './orders.js';
import { peakMb } from './peak.js';

const {
  way,
  path,
  fn = path.endsWith('.csv') ? 'ofRow' : 'ofJson',
  hasCheckpoint,
  by,
  ignoresOrder,
} = JSON.parse(process.argv[2]);
const [output, checkpoint] = [`${path}.out`, `${path}.checkpoint`];
const module = new URL('orders.js', import.meta.url);

async function writeAll(items, toText) {
  const file = createWriteStream(output);
  for await (const item of items) if (!file.write(toText(item))) await once(file, 'drain');
  await once(file.end(), 'close');
}
const lineOf = (record) => `${JSON.stringify(orders[fn](record))}\n`;

function* piecesOf(size) {
  const [fd, length, window] = [openSync(path), statSync(path).size, Buffer.alloc(4096)];
  for (let start = 0, end; start < length; start = end) {
    const read = readSync(fd, window, 0, window.length, start + size);
    end = read === 0 ? length : start + size + window.indexOf('\n') + 1;
    yield { path, start, end, fn };
  }
}

const library = () => Promise.all([import('fork-reactor'), import('fork-reactor/files')]);

const ways = {
  async ours() {
    const [{ Reactor }, { csv, jsonLines, partitioned }] = await library();
    await new Reactor({ parallelism: 2 }).write({
      action: { module, export: fn },
      tasks: (path.endsWith('.csv') ? csv : jsonLines)(path),
      to: by ? partitioned(output, jsonLines('part.jsonl'), { by }) : jsonLines(output),
      checkpoint: hasCheckpoint ? checkpoint : undefined,
    });
  },
  async reduce() {
    const [{ Reactor }, { jsonLines }] = await library();
    const totals = await new Reactor({ parallelism: 2 }).reduce({
      action: { module, export: fn },
      tasks: jsonLines(path),
      initial: new Map(),
      add: { module, export: 'addOrder' },
      merge: orders.mergeOrders,
    });
    writeFileSync(output, JSON.stringify([...totals]));
  },
  async reduceInLoop() {
    const totals = new Map();
    for await (const line of createInterface({ input: createReadStream(path), crlfDelay: Infinity }))
      orders.addOrder(totals, orders[fn](JSON.parse(line)));
    writeFileSync(output, JSON.stringify([...totals]));
  },
  readline: () =>
    writeAll(createInterface({ input: createReadStream(path), crlfDelay: Infinity }), (line) =>
      lineOf(JSON.parse(line)),
    ),
  async piscina() {
    const { Piscina } = await import('piscina');
    const pool = new Piscina({ filename: module.href, name: 'ofPiece', minThreads: 2, maxThreads: 2 });
    async function* texts() {
      const running = [];
      for (const piece of piecesOf(2 ** 20)) if (running.push(pool.run(piece)) > 8) yield running.shift();
      yield* running;
    }
    await writeAll(texts(), String);
    await pool.destroy();
  },
  async csvParse() {
    const { parse } = await import('csv-parse');
    await writeAll(createReadStream(path).pipe(parse({ columns: true })), lineOf);
  },
  async papa() {
    const { default: Papa } = await import('papaparse');
    const [input, file] = [createReadStream(path, 'utf8'), createWriteStream(output)];
    const chunk = ({ data }) => {
      if (!file.write(data.map(lineOf).join(''))) input.pause();
    };
    file.on('drain', () => input.resume());
    await new Promise((complete) =>
      Papa.parse(input, { header: true, skipEmptyLines: true, chunk, complete }),
    );
    await once(file.end(), 'close');
  },
};

const [startedAt, cpuBefore] = [performance.now(), process.cpuUsage()];
await ways[way]();
const ms = performance.now() - startedAt;
const { user, system } = process.cpuUsage(cpuBefore);
const memory = { peakMb: peakMb() };
// Of the workers, which have ended. Linux counts it in hundredths of a second.
const [childUser, childSystem] = readFileSync('/proc/self/stat', 'latin1')
  .split(') ')
  .at(-1)
  .split(' ')
  .slice(13, 15);

const digest = createHash('sha256');
if (ignoresOrder) {
  const files = by
    ? readdirSync(output)
        .filter((name) => name.includes('='))
        .map((name) => `${output}/${name}/part-00000.jsonl`)
    : [output];
  digest.update(
    files
      .flatMap((file) => readFileSync(file, 'latin1').trim().split('\n'))
      .sort()
      .join(),
  );
} else for await (const chunk of createReadStream(output)) digest.update(chunk);
for (const file of [output, checkpoint]) rmSync(file, { force: true, recursive: true });
const workersMs = 10 * childUser + 10 * childSystem;
console.log(
  JSON.stringify({
    ms,
    parentMs: (user + system) / 1000,
    workersMs,
    ...memory,
    digest: digest.digest('hex'),
  }),
);
