// npm run chaos -- cluster [SEED]: kills and cuts off three hosts, and fails Redis over, during one run.
// Then it goes on to chaos-fleet.js.
import { equal, ok } from 'node:assert/strict';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as wait } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Reactor } from 'fork-reactor';
import { BullMQPool } from 'fork-reactor/bullmq';
import { Redis } from 'ioredis';
import { startRedis, startUntil } from '../support/redis.js';
import * as actions from './chaos-action.js';
import { random, seed } from './chaos-random.js';
import { BRIDGE_ADDRESS, createBridge, createMachine } from './network.js';

const BLOWS = 24;
const MAX_TASKS = 5_000_000;
const here = (name) => fileURLToPath(new URL(name, import.meta.url));

const cleanUps = [];
const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-chaos-'));
const trace = join(folder, 'trace');

/** A master and its replica behind one address, as a managed Redis has. */
async function startRedisPair() {
  const servers = [await startRedis(['--repl-diskless-sync-delay', '0'])];
  servers.push(
    await startRedis([
      '--repl-diskless-sync-delay',
      '0',
      '--replicaof',
      '127.0.0.1',
      `${servers[0].connection.port}`,
    ]),
  );
  const admins = servers.map(({ connection }) => new Redis(connection));
  let master = 0;
  const relay = createServer({ noDelay: true }, (near) => {
    const far = connect({ ...servers[master].connection, noDelay: true });
    near.pipe(far).pipe(near);
    for (const socket of [near, far])
      socket
        .unref()
        .on('error', () => {})
        .on('close', () => (near.destroy(), far.destroy()));
  });
  await once(relay.listen(0, BRIDGE_ADDRESS), 'listening');
  cleanUps.push(
    ...servers.map(({ stop }) => stop),
    () => relay.close(),
    ...admins.map((admin) => () => admin.disconnect()),
  );
  const untilInfo = async (pattern) => {
    const deadline = Date.now() + 60_000;
    while (!pattern.test(await admins[master].info('replication')))
      ok((await wait(20), Date.now() < deadline), `Redis reports ${pattern}`);
  };
  async function failOver() {
    await untilInfo(/state=online/);
    await admins[master].call('FAILOVER');
    await untilInfo(/role:slave[^]*no-failover/);
    master = 1 - master;
  }
  return { connection: { host: BRIDGE_ADDRESS, port: relay.address().port }, failOver };
}

async function addHost(number, connection) {
  const machine = await createMachine(number);
  const settings = JSON.stringify({
    connection,
    queue: 'chaos',
    parallelism: 1,
    module: here('chaos-action.js'),
  });
  const [command, ...args] = [...machine.enter, process.execPath, here('../fixtures/host.js'), settings];
  let host = await startUntil(/serving/, command, args);
  cleanUps.push(machine.close, () => host.stop());
  // The faults on one machine follow one another.
  let last = Promise.resolve();
  return {
    kill: () =>
      (last = last
        .then(() => host.stop())
        .then(async () => (host = await startUntil(/serving/, command, args)))),
    cutOff: (ms) =>
      (last = last
        .then(machine.cutOff)
        .then(() => wait(ms))
        .then(machine.reconnect)),
  };
}

async function strike(hosts, redis) {
  const [counts, faults] = [{}, []];
  for (let blow = 0; blow < BLOWS; blow++) {
    await wait(2000 + 5000 * random());
    const host = hosts[Math.floor(random() * hosts.length)];
    const ms = 1000 + 5000 * random();
    const kinds = {
      kills: host.kill,
      'short partitions': () => host.cutOff(ms),
      'long partitions': () => host.cutOff(15_000 + ms),
      failovers: redis.failOver,
    };
    const [kind, deal] = Object.entries(kinds)[Math.floor(random() * 4)];
    counts[kind] = (counts[kind] ?? 0) + 1;
    faults.push(kind === 'failovers' ? await deal() : deal());
  }
  await Promise.all(faults);
  return counts;
}

try {
  createBridge();
  const redis = await startRedisPair();
  const hosts = [];
  for (const number of [1, 2, 3]) hosts.push(await addHost(number, redis.connection));
  const pool = new BullMQPool({ connection: redis.connection, queue: 'chaos', actions });
  cleanUps.push(() => pool.destroy());

  let [counts, pulled] = [undefined, 0];
  const striking = strike(hosts, redis).then((dealt) => (counts = dealt));
  function* tasks() {
    while (!counts && pulled < MAX_TASKS) yield pulled++;
  }
  const startedAt = performance.now();
  const running = new Reactor({ pool }).runSettled({
    action: actions.leaveTrace,
    tasks: tasks(),
    shared: trace,
  });
  const [outcomes] = await Promise.all([running, striking]);
  const seconds = (performance.now() - startedAt) / 1000;

  const starts = new Uint8Array(pulled);
  for (const [, index] of readFileSync(trace, 'latin1').matchAll(/^(\d+) /gm)) starts[index]++;
  equal(outcomes.length, pulled, 'every task has an outcome');
  outcomes.forEach(({ index, status, value, reason }, place) => {
    ok(index === place && starts[index] <= 1, `task ${place} is in its place, and started at most once`);
    const isRight =
      status === 'rejected' ? reason.name === 'WorkerCrashError' : value === 3 * index && starts[index] === 1;
    ok(isRight, `task ${place} has its own result, or was on a lost host`);
  });
  const failed = outcomes.filter(({ status }) => status === 'rejected').length;
  const dealt = Object.entries(counts).map(([kind, count]) => `${count} ${kind}`);
  console.log(`Seed ${seed}: ${pulled} tasks in ${seconds.toFixed(0)} s, with ${dealt.join(', ')}`);
  console.log(`${failed} tasks failed with their host; none was lost or started twice`);
} finally {
  for (const cleanUp of cleanUps.reverse()) await cleanUp();
  rmSync(folder, { recursive: true });
}

await import('./chaos-fleet.js');
