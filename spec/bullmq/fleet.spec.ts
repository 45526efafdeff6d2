import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { ActionLoadError, Reactor, WorkerCrashError, WorkerStartError } from 'fork-reactor';
import { queueStatistics, startHost } from 'fork-reactor/bullmq';
import { jsonLines } from 'fork-reactor/files';
import { serveStatus } from 'fork-reactor/status';
import * as actions from '../fixtures/actions.js';
import * as fleet from '../fixtures/fleet.js';
import { gatedRun, leftovers, poll, startCluster, startRelay } from '../support/cluster.js';
import {
  fixture,
  inbox,
  linesOf,
  numbersIn,
  project,
  range,
  rejection,
  requireProgram,
  script,
  tempFile,
  until,
} from '../support/helpers.js';
import { isAlive } from '../support/processes.js';
import { afterOwnSpec, sideBySide, watchOwnWarnings } from '../support/side-by-side.js';

const together = sideBySide();
const { perform } = actions;
const { work } = fleet;
const HEALTHY = { module: fixture('fleet.js') };
const BROKEN = { ...HEALTHY, variables: { IS_BROKEN: '1' } };

const rejected = (outcomes) => outcomes.filter(({ status }) => status === 'rejected');

/** A spec that gets a Redis of its own, without hosts. */
const itOnFleet = (name, body) =>
  together.it(name, async () => {
    const cluster = await startCluster({ hosts: 0 });
    const reactorWith = (poolOptions, options = {}) =>
      new Reactor({ pool: cluster.pool({ actions: { ...actions, work }, ...poolOptions }), ...options });
    const statistics = () => queueStatistics({ connection: cluster.redis.connection, queue: 'q' });
    await body({ cluster, reactorWith, statistics });
  });

describe('fork-reactor/bullmq on a fleet', () => {
  before(function () {
    requireProgram(this, 'redis-server');
  });

  describe('with a broken host', () => {
    for (const [fault, options, reason] of [
      ['whose setup throws', BROKEN, 'the model is missing'],
      ['that lacks the action', {}, '"work" is not among'],
      [
        'whose workers cannot start',
        { ...HEALTHY, execArgv: ['--import', 'data:text/javascript,process.exit(3)'] },
        'worker',
      ],
    ]) {
      itOnFleet(
        `does without a host ${fault}, in each run, and warns once with its name`,
        async ({ cluster, reactorWith }) => {
          const warnings = watchOwnWarnings();
          const [broken] = await Promise.all([{ ...options, parallelism: 3 }, HEALTHY].map(cluster.addHost));
          for (const runCount of [1, 2]) {
            const [tasks, shared] = [range(200), { log: tempFile(), ms: 1 }];
            const results = await reactorWith().run({ action: work, tasks, shared });
            expect([results, numbersIn(shared.log)]).to.eql([tasks.map((task) => [task, 1]), tasks]);
            expect(await warnings()).to.have.length(runCount);
          }
          expect((await warnings())[0].message)
            .to.include(`:${broken.pid}: `)
            .and.include(reason);
          expect(await leftovers(cluster.client())).to.eql([]);
        },
      );
    }

    itOnFleet('fails, without a warning, when every host is broken', async ({ cluster, reactorWith }) => {
      const warnings = watchOwnWarnings();
      await Promise.all([BROKEN, BROKEN].map(cluster.addHost));
      const error = await rejection(reactorWith().run({ action: work, tasks: range(100) }));
      expect(error).to.be.instanceOf(ActionLoadError);
      expect([error.cause.message, await warnings()]).to.eql(['the model is missing', []]);
    });

    itOnFleet(
      'waits for another good host when only the broken one is left',
      async ({ cluster, reactorWith, statistics }) => {
        const warnings = watchOwnWarnings();
        const [good] = await Promise.all([HEALTHY, BROKEN].map(cluster.addHost));
        const running = reactorWith().run({ action: work, tasks: range(400), shared: { ms: 5 } });
        await until(async () => (await warnings()).length > 0);
        await good.stop('SIGTERM');
        await poll(async () => (await statistics()).runningTaskCount === 0);
        await cluster.addHost({ ...HEALTHY, parallelism: 2 });
        expect(await running).to.eql(range(400).map((task) => [task, 1]));
      },
    );
  });

  itOnFleet(
    'warns when hosts have different versions of the action, and names them',
    async ({ cluster, reactorWith }) => {
      const warnings = watchOwnWarnings();
      const rated = `import { defineAction } from 'fork-reactor'; import { rate } from './rate.mjs';
      export const price = defineAction(import.meta.url, () => new Promise((resolve) => setTimeout(resolve, 2, rate)));`;
      const [first, same, other] = [1, 1, 2].map((rate) =>
        join(
          project({ 'package.json': '{}', 'actions.mjs': rated, 'rate.mjs': `export const rate = ${rate};` }),
          'actions.mjs',
        ),
      );
      const { price } = await import(first);
      const hosts = await Promise.all([first, same].map((module) => cluster.addHost({ module })));
      const reactor = reactorWith({ actions: { price } });
      await reactor.run({ action: price, tasks: range(200) });
      expect(await warnings()).to.eql([]);

      await hosts[1].stop('SIGTERM');
      const odd = await cluster.addHost({ module: other });
      expect(new Set(await reactor.run({ action: price, tasks: range(200) }))).to.have.keys(1, 2);
      const [{ message }, ...more] = await warnings();
      for (const part of ['rate.mjs', `:${hosts[0].pid}`, `:${odd.pid}`, "queue's name"])
        expect(message).to.include(part);
      expect(more).to.eql([]);
    },
  );

  describe('with a task that kills its host', () => {
    for (const [name, poolOptions, options] of [
      ['retries', {}, { retries: 1 }],
      ['lostHostRetries', { lostHostRetries: 1 }, {}],
    ]) {
      itOnFleet(`fails only that task, with one of \`${name}\``, async ({ cluster, reactorWith }) => {
        await cluster.keepHost({ ...HEALTHY, parallelism: 3 });
        const job = { action: work, tasks: range(600), shared: { culprit: 150, ms: 1 } };
        const outcomes = await reactorWith(poolOptions, options).runSettled(job);
        const [{ index, reason }, ...others] = rejected(outcomes);
        expect([index, reason.attempts, others]).to.eql([150, 2, []]);
        expect(reason).to.be.instanceOf(WorkerCrashError);
        expect(reason.message).to.match(/on the host .*:\d+, which .* by itself/);
        expect(outcomes.filter(({ value }) => value?.[1] === 2)).to.not.eql([]);
      });
    }

    itOnFleet(
      'spends `lostHostRetries` before `retries`, in a run that stops on errors',
      async ({ cluster, reactorWith }) => {
        await cluster.keepHost(HEALTHY);
        const reactor = reactorWith({ lostHostRetries: 5 }, { retries: 1 });
        const run = (shared) => reactor.run({ action: work, tasks: [0], shared: { culprit: 0, ...shared } });
        expect(await run({ kills: 1, throwsUntil: 2 })).to.eql([[0, 3]]);
        expect(await rejection(run({ kills: 1, throwsUntil: 3 }))).to.include({ attempts: 3 });
        expect(await rejection(run({ kills: 0, throwsUntil: 9 }))).to.include({ attempts: 2 });
      },
    );
  });

  describe('with a host that closes', () => {
    itOnFleet(
      'kills the running task at the deadline, reports it at once, and hands back the rest',
      async ({ cluster }) => {
        const host = await cluster.addHost({ closeOptions: { timeoutMs: 100 } });
        const { running, worker, log } = await gatedRun(cluster.reactor());
        const locks = () => cluster.client().keys('bull:q:*:lock');
        expect([await host.stop('SIGTERM'), isAlive(worker), await locks()]).to.eql([[0, null], false, []]);
        await cluster.addHost();
        const [{ index, reason }, ...others] = rejected(await running);
        expect([index, others, numbersIn(log)]).to.eql([50, [], range(3000)]);
        expect(reason).to.be.instanceOf(WorkerCrashError);
        expect(reason.message).to.include('had to close');
      },
    );

    itOnFleet(
      'counts that task as lost with its host, also if the deadline comes with a second call',
      async ({ cluster, reactorWith }) => {
        const host = await startHost({ connection: cluster.redis.connection, queue: 'q', actions });
        afterOwnSpec(() => host.close({ timeoutMs: 0 }));
        const run = await gatedRun(reactorWith({ lostHostRetries: 1 }));
        const closing = host.close();
        expect(await rejection(host.close({ timeoutMs: -1 }))).to.be.instanceOf(RangeError);
        await Promise.all([host.close({ timeoutMs: 0 }), closing]);
        run.open();
        await cluster.addHost();
        expect((await run.running).map(({ value }) => value)).to.eql(range(3000));
        expect(numbersIn(run.log)).to.eql([...range(51), ...range(3000).slice(50)]);
      },
    );

    itOnFleet(
      'runs the tasks that it killed side by side again, since none of them is to blame',
      async ({ cluster, reactorWith }) => {
        const host = await cluster.addHost({ parallelism: 2, closeOptions: { timeoutMs: 0 } });
        const [gate, started] = [tempFile(), inbox()];
        const tasks = Array(2).fill(['say', ['wait', gate]]);
        const running = reactorWith({ lostHostRetries: 1 }).run({
          action: perform,
          tasks,
          onMessage: started.add,
        });
        await started.count(2);
        await Promise.all([host.stop('SIGTERM'), cluster.addHost({ parallelism: 2 })]);
        await started.count(4);
        writeFileSync(gate, '');
        expect(await running).to.have.length(2);
      },
    );

    itOnFleet(
      'can be a listener, and warns of a deadline that is given as a bare number',
      async ({ cluster }) => {
        const warnings = watchOwnWarnings();
        const host = await startHost({ connection: cluster.redis.connection, queue: 'q', actions });
        await Promise.all(['SIGTERM', new Event('abort'), new Error('over'), null, 25_000].map(host.close));
        const [{ message }, ...more] = await warnings();
        expect([message.includes('close({ timeoutMs: 25000 })'), more]).to.eql([true, []]);
        expect((await rejection(host.close({ timeout: 1 }))).message).to.include('"timeoutMs"');
      },
    );

    itOnFleet('does not wait for the deadline once its tasks are done', async ({ cluster }) => {
      const host = await cluster.addHost({ closeOptions: { timeoutMs: 600_000 } });
      await cluster.reactor().run({ action: actions.add5, tasks: [1] });
      expect(await host.stop('SIGTERM')).to.eql([0, null]);
    });

    itOnFleet('keeps its deadline while Redis does not answer', async ({ cluster }) => {
      const relay = await startRelay(cluster.redis.connection);
      const host = await cluster.addHost({ connection: relay.connection, closeOptions: { timeoutMs: 0 } });
      const { worker } = await gatedRun(cluster.reactor());
      relay.isDeaf = true;
      expect([await host.stop('SIGTERM'), isAlive(worker)]).to.eql([[0, null], false]);
      expect(host.output()).to.not.include('lost its lock');
      await cluster.forget(host);
    });
  });

  describe('with a client that goes silent', () => {
    /** A client with a long task. Its silence is made to look as if it had lasted longer than a lock. */
    async function silence(cluster, signal) {
      await cluster.addHost();
      const [gate, redis] = [tempFile(), cluster.client()];
      const client = script(`import { BullMQPool } from 'fork-reactor/bullmq';
        const pool = new BullMQPool({ connection: ${JSON.stringify(cluster.redis.connection)}, queue: 'q', actions });
        const tasks = [['say', ['gate', ${JSON.stringify(gate)}]]];
        console.log(await new Reactor({ pool }).run({ action: actions.perform, tasks, onMessage: (pid) => console.log(pid) }));`);
      const worker = Number((await client.printed(/\d+/))[0]);
      const [run] = await redis.keys('fork-reactor:q:run:*');
      client.child.kill(signal);
      const beats = new Set();
      const untilHostBeats = (count) =>
        poll(async () => {
          await redis.eval(
            `if redis.call('EXISTS', KEYS[1]) == 1 then redis.call('HSET', KEYS[1], 'closesAt', 1) end`,
            1,
            run,
          );
          return beats.add((await redis.hvals('fork-reactor:q:hosts'))[0]).size > count;
        });
      await untilHostBeats(3);
      return { client, worker, open: () => writeFileSync(gate, '') };
    }

    itOnFleet('stops the tasks of one that was killed, long before its keys expire', async ({ cluster }) => {
      const { worker } = await silence(cluster, 'SIGKILL');
      expect(await cluster.reactor().run({ action: actions.add5, tasks: [1] })).to.eql([6]);
      expect(isAlive(worker)).to.equal(false);
    });

    itOnFleet('leaves the tasks of one that is only blocked', async ({ cluster }) => {
      const { client, worker, open } = await silence(cluster, 'SIGSTOP');
      client.child.kill('SIGCONT');
      open();
      expect(await client.done).to.include({ code: 0, stdout: `${worker}\n[ ${worker} ]\n` });
    });
  });

  itOnFleet('keeps the finished results when the last host has left', async ({ cluster, reactorWith }) => {
    const host = await cluster.addHost({ closeOptions: { timeoutMs: 0 } });
    const { running } = await gatedRun(reactorWith({ startTimeoutMs: 4000, lostHostRetries: 1 }));
    await host.stop('SIGTERM');
    const error = await rejection(running);
    expect(error).to.be.instanceOf(WorkerStartError);
    expect(error.partialResults.map(({ value }) => value)).to.eql(range(50));
  });

  itOnFleet(
    'writes each record of a file once and in order, on hosts that break, close and are killed',
    async ({ cluster, reactorWith }) => {
      const warnings = watchOwnWarnings();
      const [input, output, log] = [tempFile('in.jsonl'), tempFile('out.jsonl'), tempFile()];
      writeFileSync(input, `${range(1200).join('\n')}\n`);
      const closing = { ...HEALTHY, closeOptions: { timeoutMs: 0 } };
      const [closed, killed] = await Promise.all([closing, HEALTHY, BROKEN].map(cluster.addHost));
      const job = { action: work, tasks: jsonLines(input), to: jsonLines(output), shared: { log, ms: 2 } };
      const writing = reactorWith({ lostHostRetries: 2 }).write(job);
      await until(() => linesOf(log).length > 200);
      await Promise.all([closed.stop('SIGTERM'), killed.stop()]);
      await cluster.forget(killed);
      await cluster.addHost({ ...HEALTHY, parallelism: 2 });
      expect(await writing).to.eql({ succeeded: 1200, failed: 0, restored: 0, written: 1200 });
      expect(linesOf(output).map((line) => JSON.parse(line)[0])).to.eql(range(1200));
      expect(await warnings()).to.have.length(1);
    },
  );

  itOnFleet(
    'shows that workers are loading until a host has started a task',
    async ({ cluster, reactorWith }) => {
      await cluster.addHost(HEALTHY);
      const [reactor, gate] = [reactorWith(), tempFile()];
      const server = await serveStatus(reactor);
      afterOwnSpec(server.close);
      const hindrance = async () =>
        (await (await fetch(new URL('status.json', server.url))).json()).runs[0].hindrance;
      reactor.run({ action: work, tasks: [0], shared: { setupGate: gate, ms: 60_000 } }).catch(() => {});
      expect(await poll(hindrance)).to.eql({ kind: 'loading' });
      writeFileSync(gate, '');
      await poll(async () => !(await hindrance()));
    },
  );

  describe('for an autoscaler', () => {
    const waitList = (client) => client.llen('bull:q:wait');

    itOnFleet(
      'counts the tasks of all clients, pulled or not, and keeps a job of each in the wait list',
      async ({ cluster, statistics }) => {
        const client = cluster.client();
        expect(await statistics()).to.eql({ waitingTaskCount: 0, runningTaskCount: 0, hostCount: 0 });
        const [gate, controller] = [tempFile(), new AbortController()];
        const task = [['wait', gate]];
        function* tasks() {
          for (;;) yield task;
        }
        const job = { action: perform, signal: controller.signal };
        const runs = [
          cluster.reactor().run({ ...job, tasks: Array(100_000).fill(task) }),
          cluster.reactor().run({ ...job, tasks: tasks(), total: 200 }),
        ].map(rejection);
        await poll(async () => (await waitList(client)) === 2);
        expect(await statistics()).to.eql({ waitingTaskCount: 100_200, runningTaskCount: 0, hostCount: 0 });
        await cluster.addHost({ parallelism: 2 });
        await poll(async () => (await statistics()).runningTaskCount === 2);
        expect(await statistics()).to.eql({ waitingTaskCount: 100_198, runningTaskCount: 2, hostCount: 1 });
        controller.abort();
        writeFileSync(gate, '');
        await Promise.all(runs);
        expect(await statistics()).to.eql({ waitingTaskCount: 0, runningTaskCount: 0, hostCount: 1 });
      },
    );

    itOnFleet('counts no tasks of a paused run', async ({ cluster, statistics }) => {
      const client = cluster.client();
      const reactor = cluster.reactor();
      reactor.run({ action: actions.add5, tasks: range(10) }).catch(() => {});
      await poll(async () => (await statistics()).waitingTaskCount === 10);
      await reactor.pause();
      await poll(async () => (await statistics()).waitingTaskCount + (await waitList(client)) === 0);
    });

    itOnFleet(
      'puts a job back into the wait list that the last host took and died with',
      async ({ cluster }) => {
        const client = cluster.client();
        const log = tempFile();
        const running = cluster.reactor().run({ action: actions.logged, tasks: [7], shared: { log } });
        const jobId = await until(() => client.rpoplpush('bull:q:wait', 'bull:q:active'));
        await client.hset(`bull:q:${jobId}`, 'processedOn', Date.now());
        await poll(async () => (await waitList(client)) === 1);
        await cluster.addHost();
        expect([await running, linesOf(log)]).to.eql([[7], ['0']]);
      },
    );
  });
});
