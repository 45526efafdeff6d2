import { writeFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { expect } from 'chai';
import { ActionLoadError, AlreadyQuitError, Reactor, WorkerStartError } from 'fork-reactor';
import { BullMQPool, startHost } from 'fork-reactor/bullmq';
import * as actions from '../fixtures/actions.js';
import * as stateful from '../fixtures/stateful.js';
import { expectEachOnce, gatedRun, leftovers, startCluster, startRelay } from '../support/cluster.js';
import { itBoundsMemory, itEndsPausedRuns } from '../support/contract-control.js';
import { itKeepsTheContract } from '../support/contract.js';
import {
  fixture,
  inbox,
  linesOf,
  node,
  range,
  rejection,
  requireProgram,
  stdoutOf,
  tempFile,
  until,
} from '../support/helpers.js';
import { keepForSuite } from '../support/hooks.js';
import { isAlive } from '../support/processes.js';
import { freePort } from '../support/redis.js';
import { sideBySide } from '../support/side-by-side.js';

const together = sideBySide();
const { add5, logged, perform } = actions;

describe('fork-reactor/bullmq', () => {
  before(function () {
    requireProgram(this, 'redis-server');
  });

  describe('on two hosts', () => {
    let cluster, stopCluster;
    before(async () => {
      cluster = await startCluster();
      stopCluster = keepForSuite();
    });
    after(() => stopCluster());

    itKeepsTheContract((options) => cluster.reactor(options));
    itEndsPausedRuns(() => cluster.pool());

    it('serves several clients, and leaves nothing in Redis', async () => {
      const runs = [actions.add1, actions.add2].map((action) =>
        cluster.reactor().run({ action, tasks: range(5000) }),
      );
      expect(await Promise.all(runs)).to.eql([1, 2].map((n) => range(5000).map((x) => x + n)));
      const client = cluster.client();
      expect([await leftovers(client), await client.xlen('bull:q:events')]).to.eql([[], 0]);
    });

    it('removes the waiting jobs of an aborted run, and kills its stuck tasks on every host', async () => {
      const [controller, started] = [new AbortController(), inbox()];
      const job = {
        action: perform,
        tasks: Array(20).fill(['say', ['block', Infinity]]),
        signal: controller.signal,
        onMessage: started.add,
      };
      const running = cluster.reactor().run(job);
      await started.count(2);
      controller.abort();
      await rejection(running);
      expect(started.items.map(isAlive)).to.eql([false, false]);
      expect(await leftovers(cluster.client())).to.eql([]);
    });

    it("loses and repeats nothing when Redis's answers to the client are lost", async () => {
      const relay = await startRelay(cluster.redis.connection);
      const shared = {
        log: tempFile(),
        special: Object.fromEntries(range(3000).map((n) => [n, [['block', 1]]])),
      };
      let ticks = 0;
      const onProgress = () => {
        if (relay.isDeaf) relay.drop();
        relay.isDeaf = ++ticks % 6 === 0 && ticks < 40;
      };
      const reactor = new Reactor({ pool: cluster.pool({ connection: relay.connection }) });
      await expectEachOnce({
        running: reactor.runSettled({ action: logged, tasks: range(3000), shared, onProgress }),
        ...shared,
      });
    });

    it('refuses an action that either side does not list', async () => {
      const unlisted = await rejection(cluster.reactor().run({ action: (x) => x, tasks: [1] }));
      const action = fixture('math.js');
      const reactor = new Reactor({
        pool: cluster.pool({ actions: { constructor: action } }),
        stopOnError: false,
      });
      const unknown = await rejection(reactor.run({ action, tasks: [1] }));
      for (const error of [unlisted, unknown]) expect(error).to.be.instanceOf(ActionLoadError);
      expect(unknown.message).to.match(/On the host .*"constructor" is not among/);
    });

    it('ends as a Pool does', async () => {
      const [quitting, destroying] = [cluster.pool(), cluster.pool()];
      const accepted = new Reactor({ pool: quitting }).run({ action: add5, tasks: [1] });
      await quitting.quit();
      expect(await accepted).to.eql([6]);
      const dropped = rejection(
        new Reactor({ pool: destroying }).run({ action: perform, tasks: [['aborted']] }),
      );
      await destroying.destroy();
      const refused = [
        quitting.quit(),
        new Reactor({ pool: quitting }).run({ action: add5, tasks: [1] }),
      ].map(rejection);
      for (const error of await Promise.all([dropped, ...refused]))
        expect(error).to.be.instanceOf(AlreadyQuitError);
      await quitting[Symbol.asyncDispose]();
    });
  });

  itBoundsMemory(async (options) => {
    const cluster = await startCluster({ hosts: 0 });
    await cluster.addHost(options);
    return cluster.pool();
  });

  together.it('lets a host leave without failing a task', async () => {
    const cluster = await startCluster();
    const run = await gatedRun(cluster.reactor());
    const leaving = cluster.hostOf(run.worker).stop('SIGTERM');
    const client = cluster.client();
    await until(async () => (await client.hlen('fork-reactor:q:hosts')) === 1);
    run.open();
    expect(await leaving).to.eql([0, null]);
    await expectEachOnce(run);
  });

  together.it('ends the run when Redis is restarted empty', async () => {
    const cluster = await startCluster();
    const { running, worker } = await gatedRun(cluster.reactor());
    await cluster.redis.kill();
    await cluster.redis.restart();
    expect((await rejection(running)).message).to.include('Redis has lost this run');
    await until(() => !isAlive(worker));
    expect(await cluster.reactor().run({ action: add5, tasks: [1] })).to.eql([6]);
  });

  together.it('waits for a host, and uses one that joins later', async () => {
    const cluster = await startCluster({ hosts: 0 });
    const [gate, started] = [tempFile(), inbox()];
    const running = cluster
      .reactor()
      .run({ action: perform, tasks: Array(4).fill(['say', ['gate', gate]]), onMessage: started.add });
    for (const count of [1, 2]) {
      await cluster.addHost();
      await started.count(count);
    }
    writeFileSync(gate, '');
    expect(new Set(await running).size).to.equal(2);
  });

  together.it('sets up and tears down once for each worker and run', async () => {
    const cluster = await startCluster({ hosts: 0 });
    await cluster.addHost({ module: fixture('stateful.js') });
    const log = tempFile();
    await new Reactor({ pool: cluster.pool({ actions: stateful }) }).run({
      action: stateful.count,
      tasks: range(900),
      shared: { log },
    });
    expect(linesOf(log).join()).to.match(/^setup (\d+),teardown \1 900$/);
  });

  together.it('ends the run, and repeats nothing, when Redis comes back from an older snapshot', async () => {
    const cluster = await startCluster();
    const [client, log] = [cluster.client(), tempFile()];
    const tasks = Array(3000).fill([
      ['log', log],
      ['block', 5],
    ]);
    const running = rejection(cluster.reactor().run({ action: perform, tasks }));
    await until(() => linesOf(log).length > 50);
    await client.save();
    const saved = linesOf(log).length;
    await until(() => linesOf(log).length > saved + 150);
    await cluster.redis.kill();
    await cluster.redis.restart();
    expect((await running).message).to.include('Redis has lost this run');
    expect(new Set(linesOf(log)).size).to.equal(linesOf(log).length);
  });

  together.it('says that Redis is unreachable or refuses, without the password', async () => {
    const { redis } = await startCluster({ hosts: 0, redisArgs: ['--requirepass', 'right'] });
    for (const [port, reason, startTimeoutMs] of [
      [await freePort(), /unreachable.*ECONNREFUSED/, 2000],
      [redis.connection.port, /WRONGPASS/, 4000],
    ]) {
      const options = {
        connection: { url: `redis://:s3cret@127.0.0.1:${port}` },
        queue: 'q',
        actions,
        startTimeoutMs,
      };
      const running = new Reactor({ pool: new BullMQPool(options) }).run({ action: add5, tasks: [1] });
      for (const error of await Promise.all([running, startHost(options)].map(rejection))) {
        expect(error).to.be.instanceOf(WorkerStartError);
        expect(inspect(error, { depth: 9 }))
          .to.match(reason)
          .and.not.include('s3cret');
      }
    }
  });

  together.it('lets a host close while Redis is down', async () => {
    // Several, since BullMQ's own reconnecting races with the close.
    const { redis, hosts } = await startCluster({ hosts: 6 });
    await redis.kill();
    expect(await Promise.all(hosts.map((host) => host.stop('SIGTERM')))).to.eql(Array(6).fill([0, null]));
  });

  together.it('runs the example', async () => {
    const { redis } = await startCluster({ hosts: 0 });
    const url = `redis://127.0.0.1:${redis.connection.port}`;
    const host = node(['examples/bullmq-host.js', url]);
    expect(await stdoutOf(node(['examples/bullmq-client.js', url]))).to.equal('[ 6, 7, 8 ]\n');
    await host.printed(/Serving/);
    host.child.kill('SIGINT');
    expect(await host.done).to.include({ code: 0, stderr: '' });
  });
});
