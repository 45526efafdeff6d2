import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { BullMQPool, queueStatistics } from 'fork-reactor/bullmq';
import { Cluster } from 'ioredis';
import * as actions from '../fixtures/actions.js';
import { addHost, connectTo, expectEachOnce, gatedRun, poll } from '../support/cluster.js';
import { linesOf, range, rejection, requireProgram, until } from '../support/helpers.js';
import { freePort, startRedis } from '../support/redis.js';
import { afterOwnSpec, sideBySide } from '../support/side-by-side.js';

const together = sideBySide();
const SLOT_COUNT = 16_384;

async function startNode() {
  const busPort = await freePort();
  const settings = { 'cluster-enabled': 'yes', 'cluster-port': busPort, 'repl-diskless-sync-delay': 0 };
  const redis = await startRedis(
    Object.entries(settings).flatMap(([name, value]) => [`--${name}`, `${value}`]),
  );
  afterOwnSpec(redis.stop);
  const client = connectTo(redis.connection);
  const meet = (other) => client.cluster('MEET', '127.0.0.1', other.connection.port, other.busPort);
  return { ...redis, client, busPort, meet, id: await client.cluster('MYID') };
}

/** Three masters. The first owns the slot of the queue `q`. */
async function startRedisCluster() {
  const nodes = await Promise.all(range(3).map(startNode));
  const slot = await nodes[0].client.cluster('KEYSLOT', 'q');
  for (const [n, node] of nodes.entries()) {
    const slots = range(SLOT_COUNT).filter(
      (each) => Math.floor((3 * ((each - slot + SLOT_COUNT) % SLOT_COUNT)) / SLOT_COUNT) === n,
    );
    await node.client.cluster('ADDSLOTS', ...slots);
    await node.client.cluster('SET-CONFIG-EPOCH', n + 1);
  }
  await Promise.all(nodes.map((node, n) => node.meet(nodes[(n + 1) % 3])));
  for (const { client } of nodes) await poll(async () => (await client.cluster('INFO')).includes('state:ok'));
  return { nodes, slot };
}

function reactorOn(options) {
  const pool = new BullMQPool({ queue: 'q', actions, ...options });
  afterOwnSpec(() => pool.destroy());
  return new Reactor({ pool });
}

describe('fork-reactor/bullmq on a Redis Cluster', () => {
  before(function () {
    requireProgram(this, 'redis-server');
  });

  together.it('is reached through any node or a `Cluster`, and keeps a queue in one slot', async () => {
    const { nodes, slot } = await startRedisCluster();
    await addHost({ connection: nodes[1].connection });
    const dead = { host: '127.0.0.1', port: await freePort() };
    const client = new Cluster([dead, `127.0.0.1:${nodes[2].connection.port}`], { lazyConnect: true });
    for (const connection of [nodes[0].connection, `redis://127.0.0.1:${nodes[2].connection.port}`, client]) {
      const [result] = await reactorOn({ connection }).run({
        action: actions.echo,
        tasks: [Buffer.alloc(2e6, 1)],
      });
      expect(result.equals(Buffer.alloc(2e6, 1))).to.equal(true);
      expect(await queueStatistics({ connection, queue: 'q' })).to.include({ hostCount: 1 });
    }
    const sizes = await Promise.all(nodes.map((node) => node.client.dbsize()));
    expect(sizes).to.eql([await nodes[0].client.cluster('COUNTKEYSINSLOT', slot), 0, 0]);

    const { connection } = nodes[2];
    await addHost({ connection, prefix: '{shop}' });
    const job = { action: actions.add5, tasks: [1] };
    expect(await reactorOn({ connection, prefix: '{shop}' }).run(job)).to.eql([6]);
    expect((await rejection(reactorOn({ connection, prefix: '{}' }).run(job))).message).to.include('braces');
    const inDatabase = reactorOn({ connection: { ...connection, db: 1 } });
    expect((await rejection(inDatabase.run(job))).message).to.include('only database 0');
  });

  together.it("loses and repeats nothing when the queue's slot moves during a run", async () => {
    const { nodes, slot } = await startRedisCluster();
    const [from, to, other] = nodes;
    const [host] = await Promise.all([from, other].map(({ connection }) => addHost({ connection })));
    const reactor = reactorOn({ connection: other.connection });
    const run = await gatedRun(reactor, { taskMs: 1 });
    const moveKeys = async (count) => {
      const keys = await from.client.cluster('GETKEYSINSLOT', slot, count);
      if (keys.length > 0)
        await from.client.migrate('127.0.0.1', to.connection.port, '', 0, 5000, 'KEYS', ...keys);
      return keys.length;
    };
    await to.client.cluster('SETSLOT', slot, 'IMPORTING', from.id);
    await from.client.cluster('SETSLOT', slot, 'MIGRATING', to.id);
    await moveKeys(4);
    const started = reactor.run({ action: actions.add5, tasks: [1] });
    await until(() => /TRYAGAIN|ASK/.test(host.output()));
    run.open();
    while ((await moveKeys(1)) > 0);
    for (const { client } of [to, from, other]) await client.cluster('SETSLOT', slot, 'NODE', to.id);
    expect(linesOf(run.log).length).to.be.below(2900);
    await expectEachOnce(run);
    expect([await started, await from.client.dbsize()]).to.eql([[6], 0]);
  });

  together.it('follows a replica that takes over, also when the node that it was given is gone', async () => {
    const [{ nodes }, replica] = await Promise.all([startRedisCluster(), startNode()]);
    const [master] = nodes;
    await Promise.all(nodes.map(replica.meet));
    await poll(() => replica.client.cluster('REPLICATE', master.id).catch(() => false));
    await poll(async () => (await master.client.cluster('SLOTS')).some((range) => range.length > 3));
    await addHost({ connection: master.connection });
    const run = await gatedRun(reactorOn({ connection: master.connection }));
    await replica.client.cluster('FAILOVER');
    await poll(async () => (await replica.client.role())[0] === 'master');
    await master.kill();
    run.open();
    await expectEachOnce(run);
  });
});
