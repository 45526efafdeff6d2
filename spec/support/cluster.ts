import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Reactor } from 'fork-reactor';
import { BullMQPool } from 'fork-reactor/bullmq';
import { Redis } from 'ioredis';
import * as actions from '../fixtures/actions.js';
import { fixture } from './helpers.js';
import { afterSpec } from './hooks.js';
import { startRedis, startUntil } from './redis.js';

/** A Redis and host processes of one worker each, for one spec. */
export async function startCluster({ hosts = 2, redisArgs = [] } = {}) {
  const redis = await startRedis(redisArgs);
  afterSpec(redis.stop);
  const { connection } = redis;
  const cluster = {
    redis,
    async addHost(options = {}) {
      const settings = { connection, queue: 'q', parallelism: 1, module: fixture('actions.js'), ...options };
      const host = await startUntil(/serving/, process.execPath, [
        fixture('host.js'),
        JSON.stringify(settings),
      ]);
      afterSpec(() => host.stop());
      return host;
    },
    pool(options = {}) {
      const pool = new BullMQPool({ connection, queue: 'q', actions, ...options });
      afterSpec(() => pool.destroy());
      return pool;
    },
    reactor: (options = {}) => new Reactor({ pool: cluster.pool(), ...options }),
    client() {
      const client = new Redis(connection).on('error', () => {});
      afterSpec(() => client.disconnect());
      return client;
    },
  };
  return { ...cluster, hosts: await Promise.all(Array.from({ length: hosts }, () => cluster.addHost())) };
}

/** A way to Redis that can be cut, and that can lose answers. */
export async function startRelay({ host, port }) {
  const sockets = new Set();
  const relay = { isCut: false, isDeaf: false, drop: () => sockets.forEach((socket) => socket.destroy()) };
  const server = createServer((near) => {
    if (relay.isCut) return near.destroy();
    const far = connect(port, host);
    near.pipe(far);
    far.on('data', (chunk) => relay.isDeaf || near.write(chunk));
    for (const socket of [near, far]) {
      sockets.add(socket.setNoDelay());
      socket
        .on('error', () => {})
        .on('close', () => [near, far].forEach((each) => sockets.delete(each.destroy())));
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  afterSpec(() => (server.close(), relay.drop()));
  return Object.assign(relay, { connection: { host: '127.0.0.1', port: server.address().port } });
}
