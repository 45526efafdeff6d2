// The second half of the cluster's chaos run: a `write` on hosts that keep joining, leaving and being killed.
// It needs no network namespace, so it also runs by itself: node spec/bench/chaos-fleet.js [SEED]
import { deepEqual, ok } from 'node:assert/strict';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as wait } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Reactor } from 'fork-reactor';
import { BullMQPool } from 'fork-reactor/bullmq';
import { jsonLines } from 'fork-reactor/files';
import { startRedis, startUntil } from '../support/redis.js';
import { price, priceSlowly } from './chaos-fleet-action.js';
import { random, seed } from './chaos-random.js';

const HOSTS = 20;
const ORDERS = 120_000;
const here = (name) => fileURLToPath(new URL(name, import.meta.url));
const toText = (records) => records.map((record) => `${JSON.stringify(record)}\n`).join('');

const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-chaos-'));
const [input, output] = [join(folder, 'orders.jsonl'), join(folder, 'prices.jsonl')];
const { connection, stop } = await startRedis();
const pool = new BullMQPool({ connection, queue: 'fleet', actions: { priceSlowly }, lostHostRetries: 10 });
const [hosts, leaving, warnings] = [[], [], []];
const counts = { closed: 0, killed: 0, lostTasks: 0 };

/** The first place always holds a broken host. */
async function startHostAt(place) {
  const settings = {
    connection,
    queue: 'fleet',
    parallelism: 1,
    module: here('chaos-fleet-action.js'),
    variables: place === 0 ? { IS_BROKEN: '1' } : {},
    closeOptions: { timeoutMs: Math.floor(200 * random()) },
  };
  const args = [here('../fixtures/host.js'), JSON.stringify(settings)];
  hosts[place] = await startUntil(/serving/, process.execPath, args);
}

async function strike(isDone) {
  while ((await wait(500 + 2000 * random()), !isDone())) {
    const [place, isKill] = [Math.floor(HOSTS * random()), random() < 0.4];
    counts[isKill ? 'killed' : 'closed']++;
    leaving.push(hosts[place].stop(isKill ? 'SIGKILL' : 'SIGTERM'));
    await startHostAt(place);
  }
}

let [isDone, striking] = [false];
try {
  const orders = Array.from({ length: ORDERS }, (_, id) => ({
    id,
    item: `ärtikel "${id}"\n`,
    cents: id % 997,
  }));
  writeFileSync(input, toText(orders));
  for (let place = 0; place < HOSTS; place++) await startHostAt(place);
  process.removeAllListeners('warning').on('warning', ({ message }) => warnings.push(message));

  const startedAt = performance.now();
  striking = strike(() => isDone);
  const reactor = new Reactor({ pool, retryIf: () => (counts.lostTasks++, true) });
  const summary = await reactor.write({
    action: priceSlowly,
    tasks: jsonLines(input),
    to: jsonLines(output),
  });
  const seconds = (performance.now() - startedAt) / 1000;
  isDone = true;
  await striking;

  deepEqual(summary, { succeeded: ORDERS, failed: 0, restored: 0, written: ORDERS });
  ok(readFileSync(output, 'utf8') === toText(orders.map(price)), "the output is a loop's, byte for byte");
  ok(
    warnings.length > 0 && warnings.every((text) => text.includes('broken on purpose')),
    warnings.join('\n'),
  );
  const endings = await Promise.all(leaving);
  ok(
    endings.every(([code, signal]) => code === 0 || signal === 'SIGKILL'),
    'each closed host ended well',
  );
  console.log(
    `Seed ${seed}: ${ORDERS} records in ${seconds.toFixed(0)} s on ${HOSTS} hosts, ` +
      `of which ${counts.killed} were killed and ${counts.closed} closed with a deadline, and replaced`,
  );
  console.log(`${counts.lostTasks} attempts were lost with their host; the output is a loop's`);
} finally {
  isDone = true;
  await Promise.allSettled([striking, pool.destroy()]);
  await Promise.all([...hosts.map((host) => host.stop()), ...leaving]);
  await stop();
  rmSync(folder, { recursive: true });
}
