import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { Transform } from 'node:stream';
import { setTimeout as pause } from 'node:timers/promises';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { BullMQPool } from 'fork-reactor/bullmq';
import { Redis } from 'ioredis';
import * as actions from '../fixtures/actions.js';
import { fixture, inbox, numbersIn, range, tempFile, until } from './helpers.js';
import { childrenOf } from './processes.js';
import { freePort, startRedis, startUntil } from './redis.js';
import { afterOwnSpec } from './side-by-side.js';

/** As `until`, for a question to Redis, which costs too much CPU to ask it every few milliseconds for long. */
export const poll = (condition) => until(async () => (await condition()) || pause(50));

export function connectTo(connection, options = {}) {
  const client = new Redis({ ...connection, ...options }).on('error', () => {});
  afterOwnSpec(() => client.disconnect());
  return client;
}

function startHostProcess({ node = process.execPath, ...options }) {
  const settings = { queue: 'q', parallelism: 1, module: fixture('actions.js'), ...options };
  return startUntil(/serving/, node, [fixture('host.js'), JSON.stringify(settings)]);
}

export async function addHost(options) {
  const host = await startHostProcess(options);
  afterOwnSpec(() => host.stop());
  return host;
}

/** A Redis and host processes of one worker each, for one spec. */
export async function startCluster({ hosts = 2, redisArgs = [] } = {}) {
  const redis = await startRedis(redisArgs);
  afterOwnSpec(redis.stop);
  const { connection } = redis;
  const client = connectTo(connection, { lazyConnect: true });
  const cluster = {
    redis,
    addHost: (options = {}) => addHost({ connection, ...options }),
    /** Does at once what time would do to a killed host: its locks run out. */
    async forget(host) {
      for (const run of await client.keys('fork-reactor:q:run:*')) {
        for (const [jobId, claim] of Object.entries(await client.hgetall(run)))
          if (claim.endsWith(`:${host.pid}`)) await client.del(`bull:q:${jobId}:lock`);
      }
    },
    /** Starts a host, and another whenever it is killed. */
    async keepHost(options) {
      let [host, isWanted] = [await cluster.addHost(options), true];
      const keeping = (async () => {
        while ((await host.exited) && isWanted) {
          await cluster.forget(host);
          host = await startHostProcess({ connection, ...options });
          if (!isWanted) await host.stop();
        }
      })();
      afterOwnSpec(() => ((isWanted = false), host.stop(), keeping));
    },
    pool(options = {}) {
      const pool = new BullMQPool({ connection, queue: 'q', actions, ...options });
      afterOwnSpec(() => pool.destroy());
      return pool;
    },
    reactor: (options = {}) => new Reactor({ pool: cluster.pool(), ...options }),
    client: () => connectTo(connection),
  };
  const started = await Promise.all(range(hosts).map(() => cluster.addHost()));
  const hostOf = (worker) => started.find(({ pid }) => childrenOf(pid).includes(worker));
  return { ...cluster, hosts: started, hostOf };
}

/** Passes on at most `bytesPerSecond`. */
function throttle(bytesPerSecond) {
  return new Transform({
    transform: (chunk, _encoding, done) =>
      setTimeout(done, (1000 * chunk.length) / bytesPerSecond, null, chunk),
  });
}

/** A way to Redis that can be cut, slowed and led to another `target`, and that can lose answers. */
export async function startRelay(target, { bytesPerSecond } = {}) {
  const sockets = new Set();
  const relay = {
    target,
    isCut: false,
    isDeaf: false,
    drop: () => sockets.forEach((socket) => socket.destroy()),
  };
  const server = createServer((near) => {
    if (relay.isCut) return near.destroy();
    const far = connect(relay.target.port, relay.target.host);
    const slowed = (socket) => (bytesPerSecond ? socket.pipe(throttle(bytesPerSecond)) : socket);
    slowed(near).pipe(far);
    slowed(far).on('data', (chunk) => relay.isDeaf || near.write(chunk));
    for (const socket of [near, far]) {
      sockets.add(socket.setNoDelay());
      socket
        .on('error', () => {})
        .on('close', () => [near, far].forEach((each) => sockets.delete(each.destroy())));
    }
  });
  await once(server.listen(await freePort(), '127.0.0.1'), 'listening');
  afterOwnSpec(() => (server.close(), relay.drop()));
  return Object.assign(relay, { connection: { host: '127.0.0.1', port: server.address().port } });
}

/** The keys that are not the queue's own bookkeeping or the list of its hosts. */
export const leftovers = async (client) =>
  (await client.keys('*')).filter(
    (key) => !/^(bull:q:(meta|id|events|marker|stalled-check)|fork-reactor:q:hosts)$/.test(key),
  );

/** A run in which task 50 of 3,000 waits at a gate, in the worker that it gives. */
export async function gatedRun(reactor, { taskMs = 0 } = {}) {
  const [gate, started] = [tempFile(), inbox()];
  const shared = { log: tempFile(), special: { 50: ['say', ['gate', gate]] } };
  if (taskMs) for (const n of range(3000)) shared.special[n] ??= [['block', taskMs]];
  const running = reactor.runSettled({
    action: actions.logged,
    tasks: range(3000),
    shared,
    onMessage: started.add,
  });
  const [worker] = await Promise.race([started.count(1), running]);
  return { running, worker, started, log: shared.log, open: () => writeFileSync(gate, '') };
}

export async function expectEachOnce({ running, log }) {
  expect((await running).map(({ value }) => value)).to.eql(range(3000));
  expect(numbersIn(log)).to.eql(range(3000));
}
