// One contestant of folders.js. It reads `input`, writes into the folder `output`, and loads only what it uses.
import { once } from 'node:events';
import {
  closeSync,
  createWriteStream,
  fdatasyncSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { mergeOrders, ofLightWithShop } from './orders.js';
import { peakMb } from './peak.js';

const { way, input, output, keyCount, incremental, pattern } = JSON.parse(process.argv[2]);
const module = new URL('orders.js', import.meta.url);
const pages = new URL('pages.js', import.meta.url);
const remembering = incremental && { incremental, checkpoint: join(output, '.checkpoint') };
const to = join(output, 'orders.jsonl');

async function library() {
  const [{ Reactor }, files] = await Promise.all([import('fork-reactor'), import('fork-reactor/files')]);
  const job = {
    action: { module, export: 'ofLight' },
    tasks: files.jsonLines(join(input, pattern ?? '')),
    ...remembering,
  };
  return { ...files, reactor: new Reactor({ parallelism: 2 }), job };
}

/** Gives the result for each file in order, with a task for each and enough of them under way to keep both threads busy. */
async function* fromPiscina(name) {
  const { Piscina } = await import('piscina');
  const pool = new Piscina({ filename: module.href, name, minThreads: 2, maxThreads: 2 });
  const running = [];
  for (const file of readdirSync(input).sort())
    if (running.push(pool.run(join(input, file))) > 64) yield running.shift();
  yield* running;
  await pool.destroy();
}

/** A task for each file, whose thread writes the output. */
async function mirrorWithPiscina(name) {
  const { Piscina } = await import('piscina');
  const pool = new Piscina({ filename: pages.href, name, minThreads: 2, maxThreads: 2 });
  await Promise.all(
    readdirSync(input).map((file) => pool.run({ from: join(input, file), to: join(output, file) })),
  );
  synced(output, 'r', fsyncSync);
  await pool.destroy();
}

function synced(path, flags, step) {
  const fd = openSync(path, flags);
  step(fd);
  closeSync(fd);
}

const ways = {
  async write() {
    const { reactor, job, jsonLines } = await library();
    await reactor.write({ ...job, to: jsonLines(to) });
  },
  async writeWithPiscina() {
    const file = createWriteStream(to);
    for await (const text of fromPiscina('ofFile')) if (!file.write(text)) await once(file, 'drain');
    await once(file.end(), 'close');
  },
  async reduce() {
    const { reactor, job } = await library();
    const add = { module, export: 'addOrder' };
    const totals = await reactor.reduce({ ...job, initial: new Map(), add, merge: mergeOrders });
    writeFileSync(to, JSON.stringify([...totals]));
  },
  async reduceWithPiscina() {
    const totals = new Map();
    for await (const later of fromPiscina('totalsOfFile')) mergeOrders(totals, later);
    writeFileSync(to, JSON.stringify([...totals]));
  },
  async partition() {
    const { reactor, job, jsonLines, partitioned } = await library();
    await reactor.write({
      ...job,
      action: { module, export: 'ofLightWithShop' },
      shared: keyCount,
      to: partitioned(join(output, 'shops'), jsonLines('part.jsonl.gz'), { by: 'shop' }),
    });
  },
  partitionWithFs() {
    const texts = new Map();
    for (const line of readFileSync(input, 'utf8').trim().split('\n')) {
      const order = ofLightWithShop(JSON.parse(line), { shared: keyCount });
      texts.set(order.shop, `${texts.get(order.shop) ?? ''}${JSON.stringify(order)}\n`);
    }
    for (const [shop, text] of texts) {
      const folder = join(output, `shops/shop=${shop}`);
      mkdirSync(folder, { recursive: true });
      synced(join(folder, 'part-00000.jsonl.gz'), 'w', (fd) => {
        writeFileSync(fd, gzipSync(text));
        fdatasyncSync(fd);
      });
      synced(folder, 'r', fsyncSync);
    }
    synced(join(output, 'shops'), 'r', fsyncSync);
  },
  async partitionByDay() {
    const { reactor, job, jsonLines, partitioned } = await library();
    await reactor.write({
      ...job,
      to: partitioned(join(output, 'days'), jsonLines('part.jsonl'), { by: 'day' }),
    });
  },
  statBoth() {
    for (const folder of [input, output])
      for (const name of readdirSync(folder)) statSync(join(folder, name));
  },
  async pages() {
    const { reactor, mirrored, paths } = await library();
    await reactor.write({
      action: { module: pages, export: 'toHtml' },
      tasks: paths(input),
      to: mirrored(output, '*.html'),
    });
  },
  pagesWithPiscina: () => mirrorWithPiscina('writePage'),
  async shards() {
    const { reactor, job, jsonLines, mirrored } = await library();
    await reactor.write({ ...job, to: mirrored(output, jsonLines('*.jsonl.gz')) });
  },
  shardsWithPiscina: () => mirrorWithPiscina('writeShard'),
  /** Makes a tiny file of each, and gives the parent's peak memory. */
  async copies() {
    const { reactor, mirrored, paths } = await library();
    await reactor.write({
      ...remembering,
      action: (path) => path.slice(-12),
      tasks: paths(input),
      to: mirrored(output),
    });
    return { parentMb: peakMb() };
  },
  /** Gives the longest time without a turn of the event loop, until a first task has succeeded. It forks nothing, which is no part of listing. */
  async begin() {
    const { job, jsonLines } = await library();
    const [{ Reactor }, { InProcessPool }] = await Promise.all([
      import('fork-reactor'),
      import('fork-reactor/testing'),
    ]);
    const reactor = new Reactor({ pool: new InProcessPool() });
    const stop = new AbortController();
    let [stallMs, turnedAt] = [0, performance.now()];
    function turn() {
      if (!stop.signal.aborted) stallMs = Math.max(stallMs, performance.now() - turnedAt);
      turnedAt = performance.now();
    }
    function onProgress({ succeeded }) {
      turn();
      if (succeeded > 0) stop.abort();
    }
    const timer = setInterval(turn, 1);
    try {
      await reactor.write({
        ...job,
        to: jsonLines(join(output, '.unfinished')),
        signal: stop.signal,
        onProgress,
      });
    } catch (error) {
      if (!stop.signal.aborted) throw error;
    } finally {
      clearInterval(timer);
    }
    return { stallMs };
  },
};

const figures = await ways[way]();
const { user, system } = process.cpuUsage();
console.log(JSON.stringify({ ...figures, parentMs: (user + system) / 1000 }));
