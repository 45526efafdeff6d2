import { expect } from 'chai';
import { Quota } from '../../lib/executor/quota.js';
import { range, rejection } from '../support/helpers.js';
import { flush, watch, World } from '../support/stepped.js';
import { rangeOf } from '../support/tasks.js';

const waitingAt = (worker) => worker.commands.map(({ type }) => type);
const busy = (world) => world.live.filter(({ batch }) => batch);

describe('the local executor, stepped', () => {
  describe('with a run', () => {
    it('starts no more workers than there are tasks, or than the quota allows', () => {
      const world = new World(8);
      world.run(2);
      expect(world.workers).to.have.length(2);
      const { session } = world.run(20, { quota: new Quota(3) });
      expect([world.workers.length, session.parallelism, world.counts]).to.eql([5, 3, [0, 5, 17]]);
    });

    it('asks for a batch for each worker and one more, and for more when the pool grows', () => {
      const world = new World(2);
      const run = world.run(1);
      expect([run.session.demand, run.progressCount]).to.eql([2, 0]);
      world.executor.resize(4);
      expect([run.session.demand, run.progressCount, world.executor.size]).to.eql([4, 1, 4]);
    });

    it('starts no batch past the position that is held, until the hold moves on', async () => {
      const world = new World(1, { maxTasksPerWorker: 1 });
      const { session } = world.run(6);
      for (const position of [1, 3]) {
        session.holdAfter(position);
        await world.rest();
        expect(world.started).to.eql(range(position + 1));
      }
    });

    it('sends no empty batch when the hold comes while a worker prepares', async () => {
      const world = new World(1);
      world.run(3).session.holdAfter(-1);
      await world.rest();
      expect([world.live[0].sent, world.counts]).to.eql([[], [1, 0, 3]]);
    });

    it('keeps to a lowered quota, also with workers that were starting', async () => {
      const [world, quota] = [new World(3), new Quota(3)];
      const run = world.run(30, { quota });
      quota.resize(1);
      await world.stepUntil(() => (expect(busy(world).length).to.be.below(2), run.isClosed));
    });

    it('frees the quota of a run that is closed while it waits or while its worker starts', async () => {
      const [world, quota] = [new World(1), new Quota(2)];
      const runs = range(3).map(() => world.run(5, { quota }));
      await world.settle(Promise.all(runs.map((run) => run.close())));
      world.executor.resize(2);
      world.run(2, { quota });
      expect([world.counts, world.started]).to.eql([[0, 2, 0], []]);
    });

    it("shows each running task with its worker and time, and nothing of another run's", async () => {
      const world = new World(1);
      const [run, other] = [world.run(20), world.run(0)];
      expect([run.session.activity(), other.session.bottleneck()]).to.eql([[], undefined]);
      world.clock.advance(1000);
      const worker = await world.reach(0);
      world.clock.advance(60);
      const [{ task, ...rest }] = run.session.activity();
      expect([task.index, rest]).to.eql([0, { workerId: 1, pid: worker.pid, runningMs: 60, memoryMb: 10 }]);
      expect(other.session.activity()).to.eql([]);
      worker.step();
      worker.deliver();
      expect(run.session.activity()).to.eql([]);
    });

    it('asks a worker for the name of the action, and closes that when the run closes', async () => {
      const world = new World(1);
      const run = world.run(0, { timeoutMs: 10 });
      const naming = run.session.actionName();
      expect(run.session.bottleneck()).to.eql({ kind: 'loading' });
      const worker = await world.reach(0);
      world.clock.advance(1000);
      worker.result = 'add5';
      expect(await world.settle(naming)).to.equal('add5');
      await world.settle(run.close());
      expect(worker.sent.map(({ type, mode }) => mode ?? type)).to.eql([
        'environment',
        'name',
        'batch',
        'close',
      ]);
      await world.settle(world.executor.quit());
    });

    for (const [name, count, taskCount, prepare = () => ({})] of [
      ['all its workers', 4, undefined],
      ['no more workers than it has tasks', 2, 2],
      ['no more workers than there are cores', 8, 100, (world) => world.executor.resize(20)],
      ['no more workers than its quota allows', 3, 100, () => ({ quota: new Quota(3) })],
      [
        'one worker where a kill for memory ends the job',
        1,
        100,
        (world) => void (world.killsWholeGroup = true),
      ],
      ['one worker if memory is short', 1, 100, (world) => void (world.memoryMb = 20)],
    ]) {
      it(`forks ${name}, while it waits for that name`, () => {
        const world = new World(4);
        world.run(0, { unpulledCount: () => taskCount, ...prepare(world) }).session.actionName();
        world.clock.advance(30);
        expect([world.workers.length, world.warnings]).to.eql([count, []]);
      });
    }

    it('gives its tasks to the workers that it has forked meanwhile', async () => {
      const world = new World(3);
      const { session } = world.run(0, { unpulledCount: () => 3, staysOpen: true });
      const naming = session.actionName();
      world.clock.advance(10);
      await world.settle(naming);
      session.submit([rangeOf(range(3))]);
      await world.rest();
      expect(world.workers.map(({ sent }) => sent.some(({ mode }) => mode === 'run'))).to.eql([
        true,
        true,
        true,
      ]);
    });

    it('forks no more once it has the name, and ends without waiting for workers that it did not need', async () => {
      const world = new World(8);
      const run = world.run(0, { unpulledCount: () => 100 });
      const naming = watch(run.session.actionName());
      const [first, spare] = world.workers;
      await world.rest(() => [first]);
      world.clock.advance(10);
      run.close();
      await world.rest(() => [first]);
      expect([naming.isSettled, run.isClosed, world.workers.length]).to.eql([true, true, 2]);
      const quitting = world.executor.quit();
      expect([spare.isDoomed, spare.sent]).to.eql([true, []]);
      await world.settle(quitting);
    });

    for (const [name, reach] of [
      ['dies', (world) => world.reach(0)],
      ['cannot start', (world) => Object.assign(world.live[0], { unheard: [] })],
    ]) {
      it(`rejects the question for that name if the worker ${name}`, async () => {
        const world = new World(1);
        const naming = watch(world.run(0).session.actionName());
        (await reach(world)).end({ exitCode: 1, signal: null });
        await flush();
        expect(naming.error).to.be.instanceOf(Error);
      });
    }
  });

  describe('with a run that closes', () => {
    it('cancels the running task, keeps its result, and starts no other', async () => {
      const world = new World(1);
      const run = world.run(20);
      const worker = await world.reach(2);
      run.close();
      await flush();
      expect([waitingAt(worker), run.isClosed, world.counts]).to.eql([['cancel'], undefined, [0, 1, 0]]);
      await world.rest();
      run.retry(0);
      await world.rest();
      expect([run.isClosed, world.started, world.outcomes.length]).to.eql([true, range(3), 3]);
      world.clock.advance(10_000);
      expect([worker.isDoomed, world.clock.timers.size]).to.eql([undefined, 0]);
      await world.settle(world.executor.quit());
    });

    for (const [name, reach, reports] of [
      ['is still in a task', (world) => world.reach(0), []],
      ['begins to load the action only then', (world) => world.untilSent('open'), [{ type: 'opening' }]],
    ]) {
      it(`kills a worker that ${name} after the grace period, and fails nothing`, async () => {
        const world = new World(1);
        const run = world.run(1);
        const worker = await reach(world);
        worker.hasDebugger = true;
        run.close();
        worker.say(...reports);
        world.clock.advance(1999);
        expect(worker.isDoomed).to.equal(undefined);
        world.clock.advance(1);
        await flush();
        expect([worker.isDoomed, run.isClosed]).to.eql([true, undefined]);
        worker.end();
        await flush();
        expect([run.isClosed, run.error, world.outcomes]).to.eql([true, undefined, []]);
      });
    }

    it('does not wait for a worker that is still starting', async () => {
      const world = new World(1);
      await world.run(1).close();
      expect(world.counts).to.eql([1, 0, 0]);
    });

    it('waits for the teardown, which comes before other work', async () => {
      const world = new World(1);
      const run = world.run(1);
      const worker = await world.reach(0);
      world.call();
      await world.untilSent('close');
      await flush();
      expect([waitingAt(worker), run.isClosed, world.counts]).to.eql([['close'], undefined, [0, 1, 1]]);
      await world.rest();
      expect([run.isClosed, world.outcomes.length]).to.eql([true, 2]);
    });

    it('waits for a teardown that has begun, also past the grace period since the close', async () => {
      const world = new World(1);
      const run = world.run(1, { staysOpen: true });
      await world.rest();
      await world.reach(world.call());
      run.close();
      await flush();
      world.clock.advance(1500);
      await world.untilSent('close');
      world.clock.advance(1500);
      await flush();
      expect(run.isClosed).to.equal(undefined);
      await world.rest();
      expect([run.isClosed, world.warnings]).to.eql([true, []]);
    });

    for (const [name, answersClose, waitMs] of [
      ['waits only the grace period for a teardown on a worker that has other work', true, 2000],
      ['does not wait for such a worker if there is no teardown', false, 0],
    ]) {
      it(name, async () => {
        const world = new World(1);
        const run = world.run(1, { staysOpen: true });
        const [worker] = world.live;
        worker.opened = { answersClose };
        await world.rest();
        await world.reach(world.call());
        worker.catchUp = () => {};
        run.close();
        await flush();
        expect(!run.isClosed).to.equal(answersClose);
        world.clock.advance(waitMs);
        await flush();
        expect(run.isClosed).to.equal(true);
        await world.rest();
        await world.warmWorker();
        expect(worker.sent.filter(({ type }) => type === 'close')).to.have.length(1);
        expect(world.counts).to.eql([1, 0, 0]);
      });
    }
  });

  describe('with a run that is paused', () => {
    it('lets the running task finish, starts no other, and goes on after `resume`', async () => {
      const world = new World(1);
      const run = world.run(20);
      await world.reach(2);
      const pausing = watch(run.pause());
      await flush();
      expect(pausing.isSettled).to.equal(false);
      await world.rest();
      expect([pausing.isSettled, run.error, world.started]).to.eql([true, undefined, range(3)]);
      run.resume();
      await world.rest();
      expect(world.started).to.eql(range(20));
    });

    it('waits for the last of the running tasks', async () => {
      const world = new World(2);
      const run = world.run(2);
      const slow = await world.reach(1);
      const pausing = watch(run.pause());
      await world.rest(() => world.live.filter((worker) => worker !== slow));
      expect(pausing.isSettled).to.equal(false);
    });

    it('does not wait for a worker that is loading, which then starts nothing', async () => {
      const world = new World(1);
      const run = world.run(2);
      const worker = await world.untilSent('open');
      await run.pause();
      expect(waitingAt(worker)).to.eql(['open']);
      await world.rest();
      expect(world.started).to.eql([]);
    });

    it('stops waiting when the run is resumed, and then lets it finish in a quitting pool', async () => {
      const world = new World(1);
      const run = world.run(5);
      await world.reach(0);
      const pausing = watch(run.pause());
      const quitting = world.executor.quit();
      run.resume();
      await flush();
      expect(pausing.isSettled).to.equal(true);
      await world.settle(quitting);
      expect([run.error, run.open]).to.eql([undefined, 0]);
    });

    it('fails the run when the pool quits, once its running task has finished', async () => {
      const world = new World(1);
      const run = world.run(5);
      await world.reach(0);
      void run.pause();
      const quitting = world.executor.quit();
      await flush();
      expect(run.error).to.equal(undefined);
      await world.settle(quitting);
      expect([run.error.name, world.outcomes]).to.eql(['AlreadyQuitError', [[0, 'ok']]]);
    });

    it('fails the run when the pool quits later, but not a run that has closed', async () => {
      const world = new World(1);
      const runs = [world.run(5), world.run(5)];
      await Promise.all(runs.map((run) => run.pause()));
      await world.rest();
      runs[1].close();
      await world.settle(world.executor.quit());
      expect(runs.map(({ error }) => error?.name)).to.eql(['AlreadyQuitError', undefined]);
    });
  });

  describe('with a batch from a host', () => {
    it('runs its tasks one at a time and in order, also after a crash, and is then done', async () => {
      const world = new World(3);
      const hosted = world.hostedBatch(20, undefined, { stopAtAttempt: 2, timeoutMs: 30 });
      const worker = await world.reach(5);
      expect(worker.batch).to.include({ stopAtAttempt: 2, startWithinMs: 30 });
      const { batch } = hosted;
      expect([batch.activity.task.index, batch.remainingCount]).to.eql([5, undefined]);
      expect([1, 2].map((id) => batch.hasWorker(id))).to.eql([true, false]);
      worker.end();
      await world.reach(19);
      await flush();
      expect([hosted.isDone, world.live.length]).to.eql([undefined, 1]);
      await world.rest();
      expect([hosted.isDone, world.started, batch.hasWorker(1)]).to.eql([true, range(20), false]);
      await world.settle(world.executor.closeAction(hosted.action));
      expect(world.live[0].sent.at(-1).type).to.equal('close');
      await world.settle(world.executor.quit());
    });

    for (const [method, commands, finishedCount] of [
      ['stop', [], 9],
      ['interrupt', ['interrupt'], 3],
      ['cancel', ['cancel'], 3],
    ]) {
      it(`finishes ${finishedCount} tasks after \`${method}\` in the third`, async () => {
        const world = new World(1);
        const hosted = world.hostedBatch(20);
        const worker = await world.reach(2);
        hosted.batch[method]();
        expect([waitingAt(worker), hosted.batch.remainingCount]).to.eql([commands, 7]);
        await world.rest();
        expect([hosted.isDone, world.outcomes.length]).to.eql([true, finishedCount]);
      });
    }

    it('gives the running task no outcome after `kill`, and starts no other', async () => {
      const world = new World(1);
      const hosted = world.hostedBatch(20);
      const worker = await world.reach(2);
      hosted.batch.kill();
      expect(worker.isDoomed).to.equal(true);
      worker.end();
      await world.rest();
      expect([hosted.isDone, world.outcomes.length, world.live]).to.eql([true, 2, []]);
    });

    for (const method of ['stop', 'interrupt', 'kill']) {
      it(`is done at once after \`${method}\` while it waits for a worker`, async () => {
        const world = new World(1);
        world.call();
        const hosted = world.hostedBatch(3);
        await flush();
        expect(hosted.isDone).to.equal(undefined);
        hosted.batch[method]();
        await flush();
        expect([hosted.isDone, hosted.batch.remainingCount]).to.eql([true, undefined]);
      });
    }

    it('does not cut short the loading of a batch that has been stopped', async () => {
      const world = new World(1);
      const worker = await world.warmWorker();
      const hosted = world.hostedBatch(3);
      hosted.batch.stop();
      worker.say({ type: 'opening' });
      world.clock.advance(10_000);
      expect([worker.isDoomed, hosted.batch.remainingCount]).to.eql([undefined, undefined]);
    });
  });

  describe('as a pool', () => {
    it('prefers a worker that has the action open, then an idle one, then one that is starting', async () => {
      const world = new World(3);
      void world.executor.grow(3);
      const [starting, idle, open] = world.live;
      open.deliver();
      world.call();
      await world.rest(() => [open]);
      idle.deliver();
      world.call();
      expect([starting, idle, open].map(waitingAt)).to.eql([[], [], ['batch']]);
      world.call();
      expect([waitingAt(idle), world.counts]).to.eql([['open'], [1, 2, 0]]);
      world.call();
      expect([world.workers.length, world.counts]).to.eql([3, [0, 3, 0]]);
    });

    it('puts an urgent call before the only one that waits, and others behind it', async () => {
      for (const [priorities, expected] of [
        [
          [0, 0, 1],
          [0, 2, 1],
        ],
        [
          [0, 0, 0, 0],
          [0, 1, 2, 3],
        ],
      ]) {
        const world = new World(1);
        for (const priority of priorities) world.call(priority);
        await world.rest();
        expect(world.started).to.eql(expected);
      }
    });

    it('puts an urgent call before one that has come to the front and waits for memory', async () => {
      const world = new World(2);
      await world.reach(world.call());
      world.memoryMb = 0;
      world.clock.advance(100);
      for (const priority of [0, 0, 1]) world.call(priority);
      await world.rest();
      expect(world.started.slice(0, 2)).to.eql([0, 3]);
    });

    it('grows by as many as asked within its size, and resolves when all are ready', async () => {
      const world = new World(3);
      const growing = watch(world.executor.grow(2));
      world.live[0].deliver();
      await flush();
      expect([growing.isSettled, world.live.length]).to.eql([false, 2]);
      await world.settle(world.executor.grow(5));
      expect([growing.isSettled, world.live.map(({ id }) => id), world.counts]).to.eql([
        true,
        [1, 2, 3],
        [3, 0, 0],
      ]);
    });

    it('waits for leaving workers before it grows, but only if it needs their room', async () => {
      const world = new World(2);
      const leaving = await world.warmWorker();
      void world.executor.shrink(1);
      void world.executor.grow(1);
      expect(world.workers).to.have.length(2);
      await world.settle(world.executor.grow(1));
      expect([leaving.hasExited, world.counts]).to.eql([true, [2, 0, 0]]);
    });

    it('does not wait for a busy worker before it grows', async () => {
      const world = new World(1);
      await world.reach(world.call());
      void world.executor.shrink(1);
      await world.executor.grow(1);
    });

    it('starts no worker for a `grow` that was waiting when it quit', async () => {
      const world = new World(1);
      await world.warmWorker();
      void world.executor.shrink(1);
      const growing = rejection(world.executor.grow(1));
      await world.settle(world.executor.quit());
      expect([(await growing).name, world.workers.length]).to.eql(['AlreadyQuitError', 1]);
    });

    it('shrinks by the newest of the workers that are staying, and resolves when those have gone', async () => {
      const world = new World(3);
      await world.settle(world.executor.grow(3));
      const [first, both] = [watch(world.executor.shrink(1)), watch(world.executor.shrink(1))];
      expect(world.live.map(waitingAt)).to.eql([[], ['exit'], ['exit']]);
      const all = watch(world.executor.shrink(Infinity));
      await world.rest(() => world.live.filter(({ id }) => id < 3));
      expect([first, both, all].map(({ isSettled }) => isSettled)).to.eql([false, true, false]);
    });

    it('lets a worker that it shrinks by run the call that it was starting for', async () => {
      const world = new World(1);
      world.call();
      await world.settle(world.executor.shrink(1));
      expect([world.outcomes, world.workers.length]).to.eql([[[0, 'ok']], 1]);
    });

    it('kills a worker that it shrinks by before it is ready', async () => {
      const world = new World(1);
      const growing = world.executor.grow(1);
      void world.executor.shrink(1);
      expect(world.live[0].isDoomed).to.equal(true);
      world.live[0].failToStart();
      await growing;
    });

    it('starts no task while more workers are busy than a lowered size allows', async () => {
      const world = new World(2);
      range(3).forEach(() => world.call());
      const second = await world.reach(1);
      world.executor.resize(1);
      await world.rest(() => world.live.filter((worker) => worker !== second));
      expect(world.started).to.eql([0, 1]);
      await world.rest();
      expect([world.started, world.live.map(({ id }) => id)]).to.eql([[0, 1, 2], [1]]);
    });

    it('keeps a busy worker if the size is raised again in time, but not one that has begun to leave', async () => {
      const world = new World(2);
      for (const isBusy of [true, false]) {
        range(2).forEach(() => world.call());
        await (isBusy ? world.reach(1) : world.rest());
        for (const size of [1, 2]) world.executor.resize(size);
        await world.rest();
        expect(world.live).to.have.length(isBusy ? 2 : 1);
      }
    });

    it('keeps only the workers of an open run while it quits, and ends when that closes', async () => {
      const world = new World(2);
      await world.settle(world.executor.grow(2));
      await world.warmWorker();
      const run = world.run(1, { staysOpen: true });
      await world.rest();
      const quitting = watch(world.executor.quit());
      await world.rest();
      expect([world.live.length, quitting.isSettled]).to.eql([1, false]);
      world.live[0].end();
      await flush();
      expect(quitting.isSettled).to.equal(false);
      await run.close();
      await flush();
      expect(quitting.isSettled).to.equal(true);
    });

    for (const ending of ['quit', 'destroy']) {
      it(`takes no run, call or \`grow\` after \`${ending}\``, async () => {
        const world = new World(1);
        await world.executor[ending]();
        expect(() => world.run(1)).to.throw(/has quit/);
        expect(() => world.call()).to.throw(/has quit/);
        expect([(await rejection(world.executor.grow(1))).name, world.workers]).to.eql([
          'AlreadyQuitError',
          [],
        ]);
      });
    }

    it('kills its workers on `destroy`, fails all work, and starts no worker meanwhile', async () => {
      const [world, quota] = [new World(3), new Quota(1)];
      const runs = [world.run(5, { quota }), world.run(5, { quota })];
      const hosted = world.hostedBatch(3);
      const destroying = watch(world.executor.destroy());
      await flush();
      expect([world.workers.map(({ isDoomed }) => isDoomed), destroying.isSettled]).to.eql([
        [true, true],
        false,
      ]);
      await world.rest();
      expect([...runs, hosted].map(({ error }) => error.name)).to.eql(Array(3).fill('AlreadyQuitError'));
      expect([destroying.isSettled, world.started, world.clock.timers.size]).to.eql([true, [], 0]);
    });
  });
});
