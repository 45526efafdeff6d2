import { expect } from 'chai';
import { encodeThrown } from '../../lib/codec/thrown.js';
import { range } from '../support/helpers.js';
import { World } from '../support/stepped.js';

const EXIT = { exitCode: 3, signal: null };
const crashed = (isOwn = false) => ({ type: 'crashed', thrown: encodeThrown(new Error('boom')), isOwn });

/** Gives the worker that is loading an action, and has said so. */
async function loader(world) {
  const worker = await world.untilSent('open');
  worker.commands = [];
  worker.say({ type: 'opening' });
  return worker;
}

describe("a worker's death, stepped", () => {
  describe('while it starts', () => {
    it('fails the run if the worker ended by itself, with what it printed and threw', () => {
      const world = new World(1);
      const run = world.run(3);
      world.live[0].unheard = [];
      world.live[0].say(crashed());
      world.live[0].end({ ...EXIT, stderr: 'bad option' });
      expect(run.error).to.include({ name: 'WorkerStartError' });
      expect(run.error.message).to.include('bad option');
      expect([run.error.cause.message, world.workers.length]).to.eql(['boom', 1]);
    });

    it("fails the run with the system's error as the cause", () => {
      const [world, error] = [new World(1), new Error('EAGAIN')];
      const run = world.run(3);
      world.live[0].failToStart({ error });
      expect(run.error.cause).to.equal(error);
    });

    it('fails the run after `startTimeoutMs`, and no sooner', () => {
      const world = new World(1, { startTimeoutMs: 500 });
      const run = world.run(3);
      world.live[0].unheard = [];
      world.clock.advance(499);
      expect(world.live[0].isDoomed).to.equal(undefined);
      world.clock.advance(1);
      expect(world.live[0].isDoomed).to.equal(true);
      world.live[0].end();
      expect(run.error.message).to.include('startTimeoutMs');
    });

    it('fails nothing if it came from outside, until it has come again and again', () => {
      const world = new World(1);
      const run = world.run(3);
      range(3).forEach(() => world.live[0].failToStart());
      expect(run.error).to.equal(undefined);
      world.live[0].failToStart();
      expect([run.error.name, world.live]).to.eql(['WorkerStartError', []]);
    });

    it('rejects a `grow`, even if it came from outside', async () => {
      const world = new World(2);
      const growing = world.executor.grow(2).catch((error) => error.name);
      world.live[1].failToStart();
      expect(await world.settle(growing)).to.equal('WorkerStartError');
    });

    it('spares a run that has no task waiting', () => {
      const world = new World(1);
      const [waiting, empty] = [world.run(1), world.run(0)];
      world.live[0].failToStart(EXIT);
      expect([waiting.error?.name, empty.error]).to.eql(['WorkerStartError', undefined]);
    });

    it('keeps the pool small for a while, after which it grows again', async () => {
      const world = new World(3);
      world.run(50);
      for (const worker of world.live.slice(1)) worker.failToStart(EXIT);
      await world.reach(0);
      world.clock.advance(4000);
      expect(world.live).to.have.length(1);
      world.clock.advance(2100);
      expect(world.live).to.have.length(3);
    });
  });

  describe('while it loads the action', () => {
    it('fails the run at once if a new worker ended by itself', async () => {
      const world = new World(1);
      const run = world.run(3);
      const worker = await loader(world);
      worker.say(crashed());
      worker.end(EXIT);
      expect([run.error.name, run.error.cause.message, world.live]).to.eql(['ActionLoadError', 'boom', []]);
    });

    it('fails the run after `startTimeoutMs`, also on a worker that has run tasks', async () => {
      const world = new World(1, { startTimeoutMs: 10_000 });
      await world.warmWorker();
      const run = world.run(3);
      const worker = await loader(world);
      world.clock.advance(9999);
      expect(worker.isDoomed).to.equal(undefined);
      world.clock.advance(1);
      worker.end();
      expect(run.error.message).to.include('startTimeoutMs');
    });

    it('fails the run if a new worker passed `maxMemoryMb`', async () => {
      const world = new World(1, { maxMemoryMb: 100 });
      const run = world.run(3);
      const worker = await loader(world);
      worker.sizeMb = 200;
      world.clock.advance(40);
      worker.end();
      expect(run.error.message).to.include('"maxMemoryMb" (100)');
    });

    for (const [name, isWarm, hasBegun, death] of [
      ['it came from outside', false, true, undefined],
      ['the worker had run other tasks', true, true, EXIT],
      ['the worker had not begun to load', false, false, EXIT],
    ]) {
      it(`fails nothing if ${name}`, async () => {
        const world = new World(1);
        if (isWarm) await world.warmWorker();
        const run = world.run(3);
        (await (hasBegun ? loader(world) : world.untilSent('open'))).end(death);
        await world.rest();
        expect([run.error, run.open, world.workers.length]).to.eql([undefined, 0, 2]);
      });
    }

    it('fails the run once it has come from outside again and again', async () => {
      const world = new World(1);
      const run = world.run(3);
      while (!run.error && world.workers.length < 10) (await loader(world)).end();
      expect([run.error?.name, world.workers.length]).to.eql(['ActionLoadError', 4]);
    });

    it('does not count against the run if the workers had run other tasks', async () => {
      const world = new World(6);
      range(6).forEach(() => world.call());
      await world.rest();
      const run = world.run(6);
      world.executor.resize(1);
      for (const worker of world.live) worker.end();
      await world.rest();
      expect([run.error, run.open]).to.eql([undefined, 0]);
    });

    it('fails the calls that wait for that action, but no running one and no other action', async () => {
      const world = new World(2);
      const running = await world.reach(world.call());
      world.call();
      world.call();
      world.call(0, Infinity, world.action('call'));
      const [other] = world.live.filter((worker) => worker !== running);
      other.deliver();
      other.say({ type: 'opening' });
      other.end(EXIT);
      await world.rest();
      expect(world.outcomes.sort()).to.eql([
        [0, 'ok'],
        [1, 'ActionLoadError'],
        [2, 'ActionLoadError'],
        [3, 'ok'],
      ]);
    });
  });

  describe('while it has a batch', () => {
    it('fails the running task with how the worker ended, and runs each other task once', async () => {
      const world = new World(1);
      const run = world.run(20);
      const worker = await world.reach(5);
      const { progressCount } = run;
      worker.unheard = [];
      worker.listener.exited({ stderr: '', ...EXIT });
      worker.hasExited = true;
      expect(world.failures.get(5)).to.include({ kind: 'crash', ...EXIT, pid: worker.pid });
      expect(run.progressCount).to.be.above(progressCount);
      await world.rest();
      expect([world.started, world.outcomes.length]).to.eql([range(20), 20]);
    });

    it('gives a timeout its limit, its place and its duration', async () => {
      const world = new World(1);
      const run = world.run(1, { timeoutMs: 500 });
      const worker = await world.reach(0);
      world.clock.advance(600);
      const whereabouts = { kind: 'waiting', resources: [] };
      worker.end({ exitCode: null, signal: 'SIGKILL', trace: whereabouts });
      expect(world.failures.get(0)).to.eql({ kind: 'timeout', timeoutMs: 500, pid: worker.pid, whereabouts });
      expect([worker.isAskedWhere, run.timings]).to.eql([true, [[0, 600]]]);
    });

    for (const [name, index, report, hasHint] of [
      ['says that an earlier task may have left an uncaught error', 2, crashed(), true],
      ["does not say so if the error is known to be the task's", 2, crashed(true), false],
      ["does not say so of a worker's first task", 0, crashed(), false],
      ['does not say so without an uncaught error', 2, undefined, false],
    ]) {
      it(name, async () => {
        const world = new World(1);
        world.run(20);
        const worker = await world.reach(index);
        if (report) worker.say(report);
        worker.end(EXIT);
        const { how, thrown } = world.failures.get(index);
        expect([/earlier task/.test(how), /boom/.test(how)]).to.eql([hasHint, !!report]);
        expect(thrown).to.equal(report?.thrown);
      });
    }

    it("says so too if that earlier task was in the worker's first batch", async () => {
      const world = new World(1);
      world.run(20);
      (await world.reach(2)).end(EXIT);
      const worker = await world.reach(4);
      worker.say(crashed());
      worker.end(EXIT);
      expect(world.failures.get(4).how).to.include('earlier task');
    });

    it('fails no task whose start the worker had taken back', async () => {
      const world = new World(1);
      const run = world.run(1);
      const worker = await world.untilSent('batch');
      worker.listener.setRunning(true);
      worker.listener.setRunning(false);
      worker.end();
      await world.rest();
      expect([run.error, world.outcomes]).to.eql([undefined, [[0, 'ok']]]);
    });

    it('fails nothing between two tasks, however often that happens', async () => {
      const world = new World(1);
      const run = world.run(10);
      for (const index of range(9)) {
        const worker = await world.reach(index);
        worker.step();
        worker.end();
      }
      await world.rest();
      expect([run.error, world.outcomes]).to.eql([undefined, range(10).map((index) => [index, 'ok'])]);
    });

    it('starts no further task of a run that the failure stops', async () => {
      const world = new World(2);
      world.run(30, { stopOnError: true });
      const worker = await world.reach(10);
      await world.rest(() => world.live.filter((other) => other !== worker));
      const startedCount = world.started.length;
      worker.end();
      await world.rest();
      expect([world.started.length, world.workers.length]).to.eql([startedCount, 2]);
    });
  });

  describe('after its tasks', () => {
    it('gives a warning if a teardown crashed', async () => {
      const world = new World(1);
      const run = world.run(1);
      (await world.untilSent('close')).end(EXIT);
      await world.rest();
      expect([run.isClosed, run.error, world.warnings.length]).to.eql([true, undefined, 1]);
      expect(world.warnings[0]).to.match(/teardown.*code 3/);
    });

    it('comes to a teardown after `gracePeriodMs`, with a warning', async () => {
      const world = new World(1);
      world.run(1);
      const worker = await world.untilSent('close');
      world.clock.advance(1999);
      expect(worker.isDoomed).to.equal(undefined);
      world.clock.advance(1);
      worker.end();
      expect(world.warnings.join()).to.match(/teardown.*gracePeriodMs/);
    });

    const flushing = { type: 'flushing' };
    for (const [name, reports, waitMs, warning] of [
      ['warns if unfinished writes were cut off by the kill', [flushing], 2000, /gracePeriodMs.*cut off/],
      ['warns if unfinished writes were cut off by a crash', [flushing, crashed()], 0, /boom.*cut off/],
      ['gives no warning if the writes finished', [flushing], 0, /^$/],
      ['gives no warning if a worker that was slow to exit had no writes', [], 2000, /^$/],
    ]) {
      it(name, async () => {
        const world = new World(1);
        const worker = await world.warmWorker();
        const quitting = world.executor.quit();
        await world.untilSent('exit');
        worker.say(...reports);
        world.clock.advance(waitMs);
        expect(!!worker.isDoomed).to.equal(waitMs > 0);
        worker.end();
        await quitting;
        expect(world.warnings.join()).to.match(warning);
      });
    }

    it('leaves a moment to exit even without a grace period', async () => {
      const world = new World(1, { gracePeriodMs: 0 });
      const worker = await world.warmWorker();
      void world.executor.quit();
      await world.untilSent('exit');
      world.clock.advance(99);
      expect(worker.isDoomed).to.equal(undefined);
      world.clock.advance(1);
      expect(worker.isDoomed).to.equal(true);
    });

    it('fails nothing and leaves no timer or listener if the worker was idle', async () => {
      const world = new World(1, { maxMemoryMb: 100 });
      (await world.warmWorker()).end();
      expect([world.outcomes, world.warnings, world.counts]).to.eql([[[0, 'ok']], [], [0, 0, 0]]);
      expect([world.clock.timers.size, world.programEndListeners.size]).to.eql([0, 0]);
    });
  });
});
