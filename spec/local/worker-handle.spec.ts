import { expect } from 'chai';
import { encodeThrown } from '../../lib/codec/thrown.js';
import { Quota } from '../../lib/executor/quota.js';
import { range } from '../support/helpers.js';
import { World } from '../support/stepped.js';
import { resultsOf } from '../support/tasks.js';

const typesSentTo = (worker) => worker.sent.map(({ type }) => type);
const lastSent = (worker, type) => worker.sent.findLast((command) => command.type === type);
const thrown = encodeThrown(new Error('boom'));

describe('a worker, stepped', () => {
  describe('that is told what to do', () => {
    it("gets a run's environment and action once, and its batches with the run's limits", async () => {
      const world = new World(1);
      world.run(3, { timeoutMs: 20, stopAtAttempt: 3 });
      await world.rest();
      const [worker] = world.live;
      expect(typesSentTo(worker)).to.eql(['environment', 'open', 'batch', 'batch', 'close']);
      const { actionId } = lastSent(worker, 'open');
      expect(worker.sent[0].scopeId).to.equal(actionId);
      expect(lastSent(worker, 'batch')).to.include({ actionId, startWithinMs: 20, stopAtAttempt: 3 });
      expect(lastSent(worker, 'close')).to.include({ actionId });
    });

    it('ends its batch at any failure if `retryIf` may stop the run', async () => {
      const world = new World(1);
      world.run(1, { stopAtAttempt: 3, mayStopSooner: true });
      expect(lastSent(await world.reach(0), 'batch').stopAtAttempt).to.equal(1);
    });

    it('opens an action with all that the run has set', async () => {
      const world = new World(1);
      const [shared, formats, callers] = [Buffer.from('shared'), { read: 1 }, ['/caller.js']];
      world.run(1, { shared, formats, callers, onOutput() {}, onVersion() {}, needsVersion: true });
      const [open] = (await world.untilSent('open')).commands;
      expect(open).to.deep.include({ mode: 'run', payload: shared, formats, callers, marksOutput: true });
      expect(open).to.include({ reportsVersion: true, outputGoesFirst: false });
    });

    it("has a host's output read before its outcomes", async () => {
      const world = new World(1);
      world.hostedBatch(1, world.action('run', { outputGoesFirst: true }));
      expect((await world.untilSent('open')).commands[0]).to.include({ outputGoesFirst: true });
    });

    it('is asked for no version and no marks that the run does not need', async () => {
      const world = new World(1);
      world.run(1, { onVersion() {} });
      const [open] = (await world.untilSent('open')).commands;
      expect(open).to.include({ reportsVersion: false, marksOutput: false });
    });

    it('gets the environment for single calls again only when it has changed', async () => {
      const world = new World(1);
      const worker = await world.warmWorker();
      world.run(1);
      await world.rest();
      await world.warmWorker();
      world.environment = { folder: '/new', variables: {} };
      world.call();
      world.environment = { folder: '/newer', variables: {} };
      await world.rest();
      const sent = worker.sent.filter(({ scopeId }) => scopeId === 0);
      expect(sent.map(({ environment }) => environment.folder)).to.eql(['/', '/new']);
    });

    it('gets the environment that its run began with, also on a host', async () => {
      for (const isHosted of [false, true]) {
        const world = new World(2);
        const action = world.action('run');
        void (isHosted ? world.hostedBatch(1, action) : world.run(2));
        world.environment = { folder: '/new', variables: {} };
        if (isHosted) world.hostedBatch(1, action);
        await world.rest();
        expect(world.workers.map(({ environment }) => environment.folder)).to.eql(['/', '/']);
      }
    });

    for (const [name, submit, expected] of [
      ['a run of many tasks', (world) => world.run(8), '4'],
      ['a run of few tasks', (world) => world.run(7), undefined],
      ['a run with tasks still to pull', (world) => world.run(2, { unpulledCount: () => 6 }), '4'],
      ['a run with few still to pull', (world) => world.run(2, { unpulledCount: () => 5 }), undefined],
      ['a run of unknown length', (world) => world.run(2, { unpulledCount() {} }), '4'],
      ['a single call', (world) => world.call(), '4'],
      ['a call after a resize', (world) => (world.call(), world.executor.resize(4), world.call()), '2'],
      ['a hosted batch', (world) => world.hostedBatch(1), '4'],
    ]) {
      it(`has ${expected ?? 'all'} of eight threads for ${name}`, async () => {
        const world = new World(2);
        submit(world);
        await world.rest();
        expect(world.workers.at(-1).environment.variables.GOMAXPROCS).to.equal(expected);
      });
    }
  });

  describe('that reports', () => {
    it("has its results, failures, messages and timings given to the task's run", async () => {
      const world = new World(1);
      const run = world.run(2);
      const [worker, message] = [await world.reach(0), Buffer.from('hello')];
      worker.say({ type: 'notified', index: 0, message });
      worker.step({ fails: true });
      worker.batch = undefined;
      worker.say({ type: 'ended', startedCount: 1, elapsedMs: 9, slowest: [{ index: 0, durationMs: 9 }] });
      await world.rest();
      expect([run.messages, run.timings, run.pids]).to.eql([[[0, message]], [[0, 9]], [worker.pid]]);
      expect(world.failures.get(0)).to.include({ kind: 'threw', pid: worker.pid });
    });

    it('has its run told once that a group of outcomes is complete', async () => {
      const world = new World(1);
      const run = world.run(2);
      const worker = await world.reach(0);
      run.progressCount = 0;
      worker.step();
      worker.deliver();
      worker.deliver();
      expect(run.progressCount).to.equal(1);
    });

    it('is not believed about a task that is not its next, or a batch that it was not given', async () => {
      const world = new World(1);
      const { listener } = await world.warmWorker();
      expect(() => listener.setRunning(true)).to.throw('not given');
      await world.reach(world.call());
      expect(() => listener.reported({ type: 'failed', index: 7, fault: {} })).to.throw('out of order');
      expect(() => listener.completed(resultsOf(Array(2).fill(Buffer.alloc(1))))).to.throw('more results');
      expect(world.outcomes).to.have.length(1);
    });

    it('has its output and warnings given to the run that they belong to', async () => {
      const world = new World(1);
      const [heard, held] = [[], Promise.resolve()];
      const fieldsOf = (name, answer) => ({
        staysOpen: true,
        onOutput: (text, from) => (heard.push([name, text, from]), answer),
        warn: ({ message }) => heard.push([name, message]),
      });
      world.run(1, fieldsOf('first', held));
      await world.rest();
      world.run(1, fieldsOf('second'));
      const worker = await world.untilSent('open');
      const ids = worker.sent.filter(({ type }) => type === 'open').map(({ actionId }) => actionId);
      const answers = [...ids, 0].map((actionId) => {
        worker.say({ type: 'warned', actionId, warning: { message: 'careful' } });
        return worker.listener.printed('text', { actionId, index: 4, stream: 'stderr' });
      });
      const from = { index: 4, stream: 'stderr', workerId: 1 };
      expect(answers).to.have.ordered.members([held, true, false]);
      expect(heard).to.eql([
        ['first', 'careful'],
        ['first', 'text', from],
        ['second', 'careful'],
        ['second', 'text', from],
        ['second', 'careful'],
      ]);
      await world.rest();
      expect(world.workers).to.have.length(1);
    });

    it('fails only the call that it finds unusable, and stays', async () => {
      const world = new World(1);
      range(2).forEach(() => world.call());
      const worker = await world.untilSent('open');
      const { actionId } = worker.commands.shift();
      worker.say({ type: 'unusable', actionId, reason: 'no such file', thrown }, { type: 'notOpened' });
      await world.rest();
      expect([world.outcomes.map(([, kind]) => kind), world.workers.length]).to.eql([
        ['ActionLoadError', 'ok'],
        1,
      ]);
    });

    it('fails the run that it finds unusable, even while it works for another', async () => {
      const world = new World(1);
      const first = world.run(1, { staysOpen: true });
      await world.rest();
      const { actionId } = lastSent(world.live[0], 'open');
      const second = world.run(1);
      (await world.reach(1)).say({ type: 'unusable', actionId, reason: 'it starts a run', thrown });
      expect(first.error.message).to.include('it starts a run');
      expect([first.error.cause.message, second.error]).to.eql(['boom', undefined]);
    });
  });

  describe('that has loaded a module', () => {
    /** Has one new worker for each of `reports` open the action, and answer with that report. Gives the `open` commands. */
    async function openWith(world, fields, reports) {
      world.executor.resize(reports.length);
      world.run(reports.length, fields);
      world.live.forEach((worker, place) => Object.assign(worker.opened, reports[place]));
      await world.rest();
      return world.workers.map((worker) => lastSent(worker, 'open'));
    }
    const defined = (module, ordinal = 0) => ({
      kind: 'defined',
      module,
      definition: { version: 1, ordinal },
    });

    it('tells the run its version, with its pid', async () => {
      const [world, heard, code] = [new World(1), [], { files: {} }];
      const fields = {
        action: defined('/a.js'),
        needsVersion: true,
        onVersion: (...args) => heard.push(args),
      };
      await openWith(world, fields, [{ code, version: 2 }]);
      expect([heard, world.warnings]).to.eql([[[code, { pid: 100 }]], []]);
    });

    for (const [name, action, versions, isWarned] of [
      ["causes a warning if its file differs from the caller's", defined('file:///b.js'), [2], true],
      [
        "causes a warning if its file differs from another worker's",
        { kind: 'export', module: '/b.js' },
        [1, 2],
        true,
      ],
      ['causes no warning if the files are the same', { kind: 'export', module: '/b.js' }, [2, 2], false],
      ['causes no warning if it cannot tell its version', defined('/b.js'), [undefined], false],
    ]) {
      it(name, async () => {
        const world = new World(1);
        await openWith(
          world,
          { action },
          versions.map((version) => ({ version })),
        );
        expect(world.warnings.map((text) => / \/b\.js has changed/.test(text))).to.eql(
          isWarned ? [true] : [],
        );
      });
    }

    it('passes on the name of a defined action to later workers, only for that action and version', async () => {
      const module = `/${Math.random()}.js`;
      const nameSentAfter = async (action, report) =>
        (await openWith(new World(1), { action }, [report]))[0].exportName;
      const plain = { kind: 'export', module };
      expect([
        await nameSentAfter(defined(module), { version: 2, exportName: 'edited' }),
        await nameSentAfter(defined(module), { version: 1, exportName: 'first' }),
        await nameSentAfter(defined(module), { version: 1 }),
        await nameSentAfter(defined(module), {}),
        await nameSentAfter(defined(module, 1), {}),
        await nameSentAfter(plain, { version: 1, exportName: 'plain' }),
        await nameSentAfter(plain, {}),
      ]).to.eql([undefined, undefined, 'first', 'first', undefined, undefined, undefined]);
    });
  });

  describe('that is replaced', () => {
    it('has run exactly `maxTasksPerWorker` tasks, and tears down before it exits', async () => {
      const world = new World(1, { maxTasksPerWorker: 4 });
      world.run(10);
      await world.rest();
      expect(world.workers.map(({ startedCount }) => startedCount)).to.eql([4, 4, 2]);
      expect(typesSentTo(world.workers[0]).slice(-2)).to.eql(['close', 'exit']);
    });

    it('leaves after its last allowed task, although no other task waits', async () => {
      const world = new World(1, { maxTasksPerWorker: 1 });
      expect((await world.warmWorker()).hasExited).to.equal(true);
    });

    for (const [name, act] of [
      ['has asked for that', (worker) => (worker.recycleFor = 'size')],
      [
        'has warned that it must be',
        (worker) => worker.say({ type: 'warned', warning: {}, mustRecycle: true }),
      ],
      ['has met an uncaught error', (worker) => worker.say({ type: 'crashed', thrown })],
    ]) {
      it(`gets no further batch once it ${name}`, async () => {
        const world = new World(1);
        world.run(5);
        act(await world.reach(0));
        await world.rest();
        expect(world.workers.map(({ startedCount }) => startedCount)).to.eql([1, 4]);
        expect(world.live).to.have.length(1);
      });
    }

    it('hands its run to a new worker if only a new one can load the action', async () => {
      const world = new World(1);
      const run = world.run(2);
      const worker = await world.untilSent('open');
      worker.commands = [];
      worker.say({ type: 'notOpened', mustRecycle: true });
      await world.rest();
      expect([worker.startedCount, worker.hasExited, run.open]).to.eql([0, true, 0]);
    });

    it('causes a warning if that is because its teardown threw', async () => {
      const world = new World(1);
      const run = world.run(1);
      const worker = await world.untilSent('close');
      worker.commands = [];
      worker.say({ type: 'closed', thrown });
      await world.rest();
      expect([run.isClosed, worker.hasExited]).to.eql([true, true]);
      expect(world.warnings.join()).to.match(/teardown.*boom/);
    });

    it('is suspected of being unhealthy after a long streak of failures, while another succeeds', async () => {
      const world = new World(2);
      const run = world.run(200);
      await world.reach(10);
      const [unhealthy, sound] = world.live;
      await world.stepUntil(
        () => (world.clock.advance(0.1), unhealthy.step({ fails: true }), unhealthy.deliver(), run.isClosed),
        () => [sound],
      );
      expect(world.warnings[0]).to.include('recycleOnError');
    });

    it('tears down and exits when the program ends', async () => {
      const world = new World(1);
      const worker = await world.warmWorker();
      for (const listener of world.programEndListeners) listener();
      await world.rest();
      expect([typesSentTo(worker).slice(-2), worker.hasExited]).to.eql([['close', 'exit'], true]);
    });
  });

  describe('that takes long', () => {
    it('may take any time over a task without a timeout, and is polled less and less', async () => {
      const world = new World(1);
      world.run(1);
      const worker = await world.reach(0);
      let pollCount = 0;
      worker.catchUp = (done) => (pollCount++, done());
      world.clock.advance(70_000);
      expect([worker.isDoomed, pollCount < 100]).to.eql([undefined, true]);
    });

    it('gets the whole timeout for each task of a batch', async () => {
      const world = new World(1);
      world.run(20, { timeoutMs: 60 });
      const worker = await world.reach(2);
      world.clock.advance(50);
      range(2).forEach(() => worker.step());
      world.clock.advance(59);
      expect([worker.running, worker.isDoomed]).to.eql([3, undefined]);
      world.clock.advance(8);
      expect(worker.isDoomed).to.equal(true);
    });

    it('gets the whole timeout for a task that begins late', async () => {
      const world = new World(1);
      world.run(1, { timeoutMs: 1000 });
      const worker = await world.untilSent('batch');
      world.clock.advance(2000);
      await world.reach(0);
      world.clock.advance(999);
      expect(worker.isDoomed).to.equal(undefined);
      world.clock.advance(60);
      expect(worker.isDoomed).to.equal(true);
    });

    it('keeps its batch until the time for starting tasks has passed since its first', async () => {
      const world = new World(1);
      world.run(9);
      await world.reach(0);
      const worker = await world.untilSent('batch');
      world.clock.advance(1000);
      expect(world.counts[2]).to.equal(0);
      await world.reach(1);
      world.clock.advance(worker.batch.startWithinMs);
      expect(world.counts[2]).to.equal(0);
      world.clock.advance(150);
      expect(world.counts[2]).to.equal(7);
    });

    it('is killed if it is stuck between two tasks, which fails neither', async () => {
      const world = new World(1, { startTimeoutMs: 5000 });
      world.run(9);
      const worker = await world.reach(2);
      worker.step();
      world.clock.advance(4999);
      expect(worker.isDoomed).to.equal(undefined);
      world.clock.advance(100);
      expect([worker.isDoomed, worker.isAskedWhere]).to.eql([true, false]);
      worker.end();
      await world.rest();
      expect(world.outcomes).to.eql(range(9).map((index) => [index, 'ok']));
    });

    it('does not have the next task blamed for a timeout that came just too late', async () => {
      const world = new World(1);
      world.run(9, { timeoutMs: 10 });
      const worker = await world.reach(2);
      world.clock.advance(11);
      expect(worker.isDoomed).to.equal(true);
      worker.step();
      // A worker writes the next start before it looks at its clock.
      worker.unheard.push((listener) => listener.setRunning(true));
      await world.rest();
      expect(world.outcomes).to.eql(range(9).map((index) => [index, 'ok']));
    });

    it("frees its run's quota if its batch ends between the kill and its death", async () => {
      const world = new World(1);
      const run = world.run(2, { timeoutMs: 10, quota: new Quota(1) });
      const worker = await world.reach(0);
      world.clock.advance(11);
      worker.isDoomed = false;
      range(2).forEach(() => worker.step());
      worker.end();
      await world.rest();
      expect([run.isClosed, world.started]).to.eql([true, [0, 1]]);
    });

    it('fails no run by beginning to load after it was killed for being stuck', async () => {
      const world = new World(1);
      const worker = await world.warmWorker();
      const run = world.run(1);
      world.clock.advance(3000);
      expect(worker.isDoomed).to.equal(true);
      worker.say({ type: 'opening' });
      worker.end();
      await world.rest();
      expect([run.error, run.open]).to.eql([undefined, 0]);
    });

    it('is blamed by the first reason that it was killed for', async () => {
      const world = new World(1, { maxMemoryMb: 100 });
      world.run(1, { timeoutMs: 10 });
      const worker = await world.reach(0);
      world.clock.advance(11);
      worker.sizeMb = 200;
      world.clock.advance(100);
      worker.end();
      expect(world.outcomes).to.eql([[0, 'timeout']]);
    });

    it('gets back as much time as the parent was blocked, and no more', async () => {
      const world = new World(1);
      world.run(1, { timeoutMs: 1000 });
      const worker = await world.reach(0);
      world.clock.advance(50);
      world.clock.block(350);
      world.clock.advance(949);
      expect(worker.isDoomed).to.equal(undefined);
      world.clock.advance(1);
      expect(worker.isDoomed).to.equal(true);
    });

    for (const [step, reach] of [
      ['a task', (world) => world.reach(0)],
      ['loading', (world) => world.untilSent('open')],
    ]) {
      it(`is not killed during ${step} while a debugger is attached`, async () => {
        const world = new World(1, { startTimeoutMs: 1000 });
        world.run(1, { timeoutMs: 1000 });
        const worker = await reach(world);
        worker.hasDebugger = true;
        world.clock.advance(5000);
        expect(worker.isDoomed).to.equal(undefined);
        worker.hasDebugger = false;
        world.clock.advance(1000);
        expect(worker.isDoomed).to.equal(true);
      });

      it(`is not killed if it had finished ${step} while the parent was blocked`, async () => {
        const world = new World(1, { startTimeoutMs: 1000 });
        world.run(1, { timeoutMs: 1000, staysOpen: true });
        const worker = await reach(world);
        range(2).forEach(() => worker.step());
        world.clock.block(2000);
        await world.rest();
        world.clock.advance(10_000);
        expect([worker.isDoomed, world.outcomes, world.clock.timers.size]).to.eql([
          undefined,
          [[0, 'ok']],
          0,
        ]);
      });
    }

    it('gets the whole `startTimeoutMs` to load if it is new, even before it says that it has begun', async () => {
      const world = new World(1);
      world.run(1);
      const worker = await world.untilSent('open');
      world.clock.advance(59_999);
      expect(worker.isDoomed).to.equal(undefined);
    });
  });

  describe('under `maxMemoryMb`', () => {
    it('is killed only once it is found over the limit twice in a row in one batch', async () => {
      const world = new World(1, { maxMemoryMb: 100 });
      world.run(1);
      const worker = await world.reach(0);
      for (const sizeMb of [100, 100, 101, 90, 101]) {
        worker.sizeMb = sizeMb;
        world.clock.advance(20);
      }
      expect(worker.isDoomed).to.equal(undefined);
      world.clock.advance(20);
      expect(worker.isDoomed).to.equal(true);
      worker.sizeMb = 300;
      world.clock.advance(20);
      worker.end();
      expect(world.failures.get(0).how).to.match(/101 MB.*"maxMemoryMb" \(100\)$/);
      expect(world.warnings).to.eql([]);
    });

    it('is replaced if it is over the limit while idle, and gets its teardown', async () => {
      const world = new World(1, { maxMemoryMb: 100 });
      const worker = await world.warmWorker();
      world.clock.advance(100);
      expect(worker.commands).to.eql([]);
      worker.sizeMb = 200;
      world.clock.advance(100);
      await world.rest();
      expect([worker.isDoomed, typesSentTo(worker).slice(-2)]).to.eql([undefined, ['close', 'exit']]);
    });

    it('is not killed for memory that its programs share, but is when they grow', async () => {
      const world = new World(1, { maxMemoryMb: 100 });
      world.run(1);
      const worker = await world.reach(0);
      Object.assign(worker, { sizeMb: 300, exactMb: 100 });
      world.clock.advance(2000);
      expect(worker.isDoomed).to.equal(undefined);
      worker.exactMb = 101;
      world.clock.advance(1040);
      expect(worker.isDoomed).to.equal(true);
    });

    it('causes one warning if it is over the limit from the start, and still gets a task', async () => {
      const world = new World(1, { maxMemoryMb: 5 });
      void world.executor.grow(1);
      world.clock.advance(100);
      world.run(1);
      const worker = await world.reach(0);
      world.clock.advance(40);
      worker.end();
      expect([world.workers.length, world.warnings.length]).to.eql([1, 1]);
      expect(world.failures.get(0).how).to.include(world.warnings[0]);
    });
  });
});
