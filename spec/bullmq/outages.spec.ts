import { writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { Reactor, WorkerCrashError, WorkerStartError } from 'fork-reactor';
import * as actions from '../fixtures/actions.js';
import { expectEachOnce, gatedRun, leftovers, poll, startCluster, startRelay } from '../support/cluster.js';
import { inbox, numbersIn, range, rejection, requireProgram, script, tempFile } from '../support/helpers.js';
import { isAlive } from '../support/processes.js';
import { sideBySide } from '../support/side-by-side.js';

const together = sideBySide();
const { add5, bytes, perform } = actions;

describe('fork-reactor/bullmq through outages of their real length', () => {
  before(function () {
    requireProgram(this, 'redis-server');
  });

  together.itWaits(
    'costs nobody a lock to move a large result, task or `shared` over a slow link',
    async (isUp) => {
      const cluster = await startCluster({ hosts: 0 });
      // At this rate each large value takes longer than a lock lasts.
      const slow = async () =>
        (await startRelay(cluster.redis.connection, { bytesPerSecond: 260_000 })).connection;
      await cluster.addHost({ connection: await slow(), parallelism: 2 });
      await cluster.addHost({ connection: await slow(), queue: 'tasks' });
      await cluster.addHost({ connection: await slow(), queue: 'shared' });
      await cluster.addHost({ queue: 'upload' });
      const [gate, started, large] = [tempFile(), inbox(), Buffer.alloc(5e6, 1)];
      const sleeping = cluster
        .reactor()
        .run({ action: perform, tasks: [['say', ['wait', gate]]], onMessage: started.add });
      await started.count(1);
      isUp();
      const on = (options) => new Reactor({ pool: cluster.pool(options) });
      const [[result], ...pids] = await Promise.all([
        cluster.reactor().run({ action: bytes, tasks: [5e6] }),
        on({ queue: 'tasks' }).run({ action: actions.pid, tasks: [large] }),
        on({ queue: 'shared' }).run({ action: actions.pid, tasks: [0], shared: large }),
        on({ queue: 'upload', connection: await slow(), startTimeoutMs: 5000 }).run({
          action: actions.pid,
          tasks: [large],
        }),
      ]);
      writeFileSync(gate, '');
      expect([result.length, new Set(pids.flat()).size, await sleeping]).to.eql([5e6, 3, started.items]);
    },
  );

  together.itWaits('notices by itself that the last host is gone', async (isUp) => {
    const cluster = await startCluster({ hosts: 1 });
    const errors = [];
    isUp();
    const reactor = new Reactor({ pool: cluster.pool({ startTimeoutMs: 4000 }) });
    const job = {
      action: perform,
      tasks: [['say', ['block', Infinity]], []],
      onMessage: () => cluster.hosts[0].stop(),
    };
    const error = await rejection(
      reactor.runSettled({ ...job, onTaskError: ({ name }) => errors.push(name) }),
    );
    expect(errors).to.eql(['WorkerCrashError']);
    expect(error).to.be.instanceOf(WorkerStartError);
    expect(error.message).to.include('No host has served the queue "q"');
    expect(await leftovers(cluster.client())).to.eql([]);
  });

  together.itWaits(
    'has a host that is cut off kill its task before a retry starts elsewhere',
    async (isUp) => {
      const cluster = await startCluster({ hosts: 0 });
      const relay = await startRelay(cluster.redis.connection);
      await cluster.addHost({ connection: relay.connection });
      const { running, worker, started, open } = await gatedRun(cluster.reactor({ retries: 1 }));
      relay.isCut = true;
      relay.drop();
      isUp();
      await cluster.addHost();
      await started.count(2);
      expect(isAlive(worker)).to.equal(false);
      open();
      expect((await running).map(({ value }) => value)).to.eql(range(3000));
    },
  );

  together.itWaits('lets all that a killed client leaves expire', async (isUp) => {
    const cluster = await startCluster();
    const client = script(`import { BullMQPool } from 'fork-reactor/bullmq';
        const pool = new BullMQPool({ connection: ${JSON.stringify(cluster.redis.connection)}, queue: 'q', actions });
        await new Reactor({ pool }).run({ action: actions.perform, tasks: Array(9999).fill(['say', 'aborted']), onMessage: console.log });`);
    await client.printed(/\n.*\n/);
    client.child.kill('SIGKILL');
    isUp();
    const redis = cluster.client();
    const keys = (await leftovers(redis)).filter((key) => !/:(wait|active|stalled)$/.test(key));
    expect(keys.length).to.be.within(3, 10);
    for (const key of keys) expect(await redis.pttl(key), key).to.be.within(1, 60_000);
    await redis.del(keys.filter((key) => !key.endsWith(':lock')));
    await poll(async () => (await leftovers(redis)).length === 0);
  });

  together.itWaits('fails the tasks of a killed host within 20 s, and repeats none', async (isUp) => {
    const cluster = await startCluster();
    const { running, worker, log } = await gatedRun(cluster.reactor());
    await cluster.hostOf(worker).stop();
    const killedAt = Date.now();
    isUp();
    const failed = (await running).filter(({ status }) => status === 'rejected');
    expect(Date.now() - killedAt).to.be.below(20_000);
    expect(failed[0].index).to.equal(50);
    for (const { reason } of failed) expect(reason).to.be.instanceOf(WorkerCrashError);
    expect(numbersIn(log)).to.eql(
      range(3000).filter((index) => !failed.slice(1).some((each) => each.index === index)),
    );
    expect(await leftovers(cluster.client())).to.eql([]);
  });

  for (const [when, isOpenedEarly] of [
    ['during', true],
    ['after', false],
  ]) {
    together.itWaits(
      `loses no result in a long outage of Redis, with a task that finishes ${when} it`,
      async (isUp) => {
        const cluster = await startCluster({ redisArgs: ['--appendonly', 'yes', '--appendfsync', 'always'] });
        const run = await gatedRun(cluster.reactor());
        await cluster.redis.kill();
        isUp();
        if (isOpenedEarly) run.open();
        // The outage is the thing under test, so it has to last.
        await new Promise((resolve) => setTimeout(resolve, 10_000));
        await cluster.redis.restart();
        const client = cluster.client();
        const beats = new Set();
        await poll(
          async () =>
            (await client.hvals('fork-reactor:q:hosts')).every((beat) => beats.add(beat)) && beats.size > 7,
        );
        run.open();
        await expectEachOnce(run);
      },
    );
  }

  together.itWaits('ends a run on a Redis that stays full, before its hosts look lost', async (isUp) => {
    const cluster = await startCluster({ hosts: 1 });
    const [started, errors] = [inbox(), []];
    const job = {
      action: perform,
      tasks: [['say', 'aborted']],
      onMessage: started.add,
      onTaskError: (error) => errors.push(error),
    };
    const running = rejection(cluster.reactor().runSettled(job));
    await started.count(1);
    isUp();
    await cluster.client().config('SET', 'maxmemory', 1);
    expect([(await running).message, errors]).to.eql([
      'Redis has been out of memory for 10 s. Raise "maxmemory" in Redis, or make the values smaller.',
      [],
    ]);
  });

  together.itWaits(
    'stops the tasks of a run that is aborted in an outage, before it rejects',
    async (isUp) => {
      const cluster = await startCluster({ hosts: 1 });
      const relay = await startRelay(cluster.redis.connection);
      const [controller, started] = [new AbortController(), inbox()];
      const job = {
        action: perform,
        tasks: Array(3).fill(['say', ['block', Infinity]]),
        signal: controller.signal,
        onMessage: started.add,
      };
      const running = rejection(
        new Reactor({ pool: cluster.pool({ connection: relay.connection }) }).run(job),
      );
      await started.count(1);
      relay.isCut = true;
      relay.drop();
      controller.abort();
      isUp();
      setTimeout(() => (relay.isCut = false), 3000);
      await running;
      expect([started.items.map(isAlive), await leftovers(cluster.client())]).to.eql([[false], []]);
    },
  );

  together.itWaits('lets a host close when Redis stops answering just then', async (isUp) => {
    const cluster = await startCluster({ hosts: 0 });
    const relay = await startRelay(cluster.redis.connection);
    const host = await cluster.addHost({ connection: relay.connection });
    await cluster.reactor().run({ action: add5, tasks: [1] });
    relay.isDeaf = true;
    isUp();
    expect(await host.stop('SIGTERM')).to.eql([0, null]);
  });

  together.itWaits(
    "serves a restarted client within 20 s, behind its dead run's endless task",
    async (isUp) => {
      const cluster = await startCluster({ hosts: 1 });
      const client = script(`import { BullMQPool } from 'fork-reactor/bullmq';
      const pool = new BullMQPool({ connection: ${JSON.stringify(cluster.redis.connection)}, queue: 'q', actions });
      await new Reactor({ pool }).run({ action: actions.perform, tasks: Array(9).fill(['say', 'aborted']), onMessage: console.log });`);
      await client.printed(/\d+/);
      client.child.kill('SIGKILL');
      const killedAt = Date.now();
      isUp();
      expect(await cluster.reactor().run({ action: add5, tasks: [1] })).to.eql([6]);
      expect(Date.now() - killedAt).to.be.below(20_000);
    },
  );
});
