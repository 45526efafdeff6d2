import { expect } from 'chai';
import fc from 'fast-check';
import { Quota } from '../../lib/executor/quota.js';
import { CallEnvironment } from '../../lib/local/call-environment.js';
import { range, rejection } from '../support/helpers.js';
import { SteppedClock, World } from '../support/stepped.js';

describe('the dispatcher, stepped', () => {
  it('serves the highest priority first, and otherwise the first to come', async () => {
    const world = new World(1);
    [0, 0, 5, -1, 5, 0].forEach((priority) => world.call(priority));
    await world.settle(world.executor.quit());
    expect(world.started).to.eql([0, 2, 4, 1, 5, 3]);
  });

  it('reads the environment for every single call, and less often in a long stream of calls that found no change', () => {
    let [environment, readCount] = [{ variables: { MODE: 'a' } }, 0];
    const clock = new SteppedClock();
    const calls = new CallEnvironment({ clock, cpuCount: 1, environment: () => (readCount++, environment) });
    range(2000).forEach(() => calls.current(1));
    expect(readCount).to.equal(1001);
    // A break ends the stream.
    clock.advance(10);
    range(2000).forEach(() => calls.current(1));
    expect(readCount).to.equal(2001);
    const modeAfter = (MODE, ms) => (
      (environment = { variables: { MODE } }),
      clock.advance(ms),
      calls.current(1).variables.MODE
    );
    expect([modeAfter('b', 5), modeAfter('b', 5), modeAfter('c', 0)]).to.eql(['a', 'b', 'c']);
  });

  it('lets runs take turns, also under one quota', async () => {
    const world = new World(2, { maxTasksPerWorker: 1 });
    const quota = new Quota(1);
    const runs = [world.run(10, { quota }), world.run(10, { quota })];
    await world.stepUntil(() => world.started.length === 10);
    expect(
      runs.map(({ indexes }) => indexes.filter((index) => world.started.includes(index)).length >= 4),
    ).to.eql([true, true]);
  });

  it('sends one task at first, more once they prove quick, and fewer near the end', async () => {
    const world = new World(2);
    const sizes = new Map();
    const run = world.run(1500);
    await world.stepUntil(() => {
      for (const { batch } of world.live)
        if (batch && !sizes.has(batch)) sizes.set(batch, batch.tasks.length);
      return run.isClosed;
    });
    const list = [...sizes.values()];
    expect([list[0], list.at(-1)]).to.eql([1, 1]);
    expect(Math.max(...list)).to.be.above(100);
  });

  it('gives the tasks behind a slow one to another worker, and times it from its own start', async () => {
    const world = new World(2);
    world.run(200, { timeoutMs: 1000 });
    const slow = await world.reach(30);
    expect(slow.batch.tasks.length).to.be.above(0);
    world.clock.advance(200);
    await world.stepUntil(
      () => world.outcomes.length === 199,
      () => world.live.filter((worker) => worker !== slow),
    );
    world.clock.advance(799);
    expect(slow.isDoomed).to.equal(undefined);
    world.clock.advance(51);
    expect(slow.isDoomed).to.equal(true);
    slow.die();
    slow.deliver();
    expect(world.outcomes.at(-1)).to.eql([30, 'timeout']);
  });

  it('gives them also to a worker that had found nothing left to do', async () => {
    const world = new World(2);
    world.run(200);
    const slow = await world.reach(30);
    const others = () => world.live.filter((worker) => worker !== slow);
    await world.rest(others);
    expect(world.outcomes.length).to.be.below(199);
    world.clock.advance(200);
    await world.rest(others);
    expect(world.outcomes).to.have.length(199);
  });

  for (const [workerCount, size] of [
    [1, 40],
    [32, 80],
  ]) {
    it(`puts ${size} ms of work into a batch for each of ${workerCount} workers`, async () => {
      const world = new World(workerCount);
      world.run(4000);
      const [worker] = world.live;
      await world.stepUntil(
        () => (world.clock.advance(0.5), worker.startedCount > 250),
        () => [worker],
      );
      expect(worker.batch.count + worker.batch.tasks.length).to.be.closeTo(size, 2);
    });
  }

  it('starts no task twice when one times out before its batch would have ended', async () => {
    const world = new World(2);
    const run = world.run(200, { timeoutMs: 10 });
    const slow = await world.reach(30);
    expect(slow.batch.tasks.length).to.be.above(0);
    world.clock.advance(15);
    expect(slow.isDoomed).to.equal(true);
    // The kill waits until the worker has been asked where it is, and meanwhile its task ends after all.
    slow.isDoomed = false;
    range(5).forEach(() => slow.step());
    slow.die();
    await world.stepUntil(() => run.isClosed);
    expect(world.started.toSorted((a, b) => a - b)).to.eql(range(200));
  });

  for (const [name, finishesBetween, expected] of [
    ['gives up when new workers keep dying before their first task', false, 'ActionLoadError'],
    ['goes on however many die that way, as long as tasks finish in between', true, undefined],
  ]) {
    it(name, async () => {
      const world = new World(1, { maxTasksPerWorker: 1 });
      const run = world.run(10);
      const hasBatch = () => world.live.find(({ commands }) => commands[0]?.type === 'batch');
      for (let lost = 0; lost < 8 && !run.error; lost++) {
        await world.stepUntil(hasBatch);
        const victim = hasBatch();
        victim.die();
        victim.deliver();
        if (finishesBetween) await world.stepUntil(() => run.error || world.outcomes.length > lost);
      }
      await world.stepUntil(() => run.isClosed);
      expect([run.error?.name, world.outcomes.length]).to.eql([expected, expected ? 0 : 10]);
    });
  }

  it('keeps a result that beats the kill of its timeout', async () => {
    const world = new World(1);
    const run = world.run(20, { timeoutMs: 100 });
    await world.reach(5);
    world.clock.advance(200);
    await world.stepUntil(() => run.isClosed);
    expect(world.workers).to.have.length(2);
    expect(world.outcomes).to.eql(range(20).map((index) => [index, 'ok']));
  });

  it('gives a task back the time that the parent was blocked, once', async () => {
    const world = new World(1);
    world.run(1, { timeoutMs: 1000 });
    await world.reach(0);
    world.clock.advance(60);
    for (const isDoomed of [undefined, true]) {
      world.clock.block(5000);
      expect(world.live[0].isDoomed).to.equal(isDoomed);
    }
  });

  for (const [name, submit] of [
    ['is sent a batch', (world) => world.call(0, 1000)],
    ['is to open another action', (world) => world.run(1).indexes[0]],
  ]) {
    it(`fails nothing when a worker that got stuck while idle ${name}`, async () => {
      const world = new World(1);
      world.call();
      await world.stepUntil(() => world.outcomes.length === 1 && world.counts[0] === 1);
      const [stuck] = world.live;
      const index = submit(world);
      world.clock.advance(2999);
      expect(stuck.isDoomed).to.equal(undefined);
      world.clock.advance(1);
      expect(stuck.isDoomed).to.equal(true);
      stuck.die();
      await world.stepUntil(() => world.outcomes.length === 2);
      expect([world.outcomes[1], world.workers.length]).to.eql([[index, 'ok'], 2]);
    });
  }

  it('retries a task that met a leak only on a worker that is far from meeting it', async () => {
    const world = new World(2);
    const run = world.run(30);
    await world.stepUntil(() => world.started.length > 12 && world.live[0].running !== undefined);
    const [leaky, other] = world.live;
    // The run would close with its last outcome, and the retry is one more.
    run.open++;
    leaky.recycleFor = 'shortage';
    leaky.step({ fails: true });
    await world.stepUntil(() => world.outcomes.length === 30 && leaky.hasExited);
    const [index] = world.outcomes.find(([, kind]) => kind === 'threw');
    run.retry(index);
    await world.reach(index);
    expect(world.runnerOf(index).startedCount).to.be.at.most(leaky.startedCount / 2);
    expect(world.runnerOf(index)).to.not.equal(other);
  });

  for (const [tasksRun, recycleFor, isRetry, isReplaced] of [
    [2, 'shortage', true, false],
    [3, 'shortage', true, true],
    [3, 'shortage', false, false],
    [3, 'size', true, false],
  ]) {
    const what = `${isRetry ? 'a retry' : 'a new task'}, once one has left for its ${recycleFor} after 6`;
    it(`${isReplaced ? 'replaces' : 'uses'} a worker of ${tasksRun} tasks for ${what}`, async () => {
      const world = new World(1);
      const run = world.run(6 + tasksRun + 1, { staysOpen: true });
      (await world.reach(5)).recycleFor = recycleFor;
      const second = await world.reach(5 + tasksRun);
      void run.pause();
      await world.rest();
      expect(second.startedCount).to.equal(tasksRun);
      if (isRetry) run.retry(0);
      run.resume();
      expect((await world.reach(isRetry ? 0 : 6 + tasksRun)) !== second).to.equal(isReplaced);
    });
  }

  it('does not let a retry reach an old worker behind tasks that were handed back', async () => {
    const world = new World(2);
    const run = world.run(40, { staysOpen: true });
    const slow = await world.reach(3);
    const [leaky] = world.live.filter((worker) => worker !== slow);
    await world.stepUntil(
      () => leaky.startedCount === 6,
      () => [leaky],
    );
    const index = leaky.running;
    leaky.recycleFor = 'shortage';
    void run.pause();
    await world.rest();
    run.retry(index);
    run.resume();
    expect((await world.reach(index)).startedCount).to.be.at.most(3);
  });

  it('gives an idle worker no held task that another was starting for', async () => {
    const world = new World(2);
    world.run(2).session.holdAfter(0);
    await world.rest(() => [world.workers[0]]);
    expect(world.started).to.eql([0]);
  });

  it('starts no more workers than its size when a quota passes from one run to another as it picks one', async () => {
    const [world, quota] = [new World(1), new Quota(2)];
    const worker = await world.reach(world.call());
    const runs = range(3).map(() => world.run(1, { quota }));
    runs[0].session.holdAfter(-1);
    await world.stepUntil(() => runs[2].isClosed);
    expect(world.workers).to.eql([worker]);
  });

  it('applies a smaller size to workers that are still starting', async () => {
    const world = new World(4);
    const run = world.run(8);
    world.executor.resize(1);
    await world.stepUntil(() => {
      expect(world.live.filter(({ batch }) => batch).length).to.be.at.most(1);
      return run.isClosed;
    });
  });

  it('shrinks by idle workers first, and by a busy one only when its task is done', async () => {
    const world = new World(3);
    await world.settle(world.executor.grow(3));
    const index = world.call();
    const busy = await world.reach(index);
    const others = () => world.live.filter((worker) => worker !== busy);
    void world.executor.shrink(2);
    await world.stepUntil(() => world.live.length === 1, others);
    const last = world.executor.shrink(1);
    expect([busy.commands, world.counts]).to.eql([[], [0, 1, 0]]);
    await world.settle(last);
    expect([world.outcomes, world.live]).to.eql([[[index, 'ok']], []]);
  });

  it('quits idle workers at once, and replaces one that crashes while accepted work waits', async () => {
    const world = new World(2);
    await world.settle(world.executor.grow(2));
    const index = world.call();
    const quitting = world.executor.quit();
    expect(world.live.map(({ commands }) => commands.map(({ type }) => type)).sort()).to.eql([
      ['exit'],
      ['open'],
    ]);
    expect(() => world.call()).to.throw(/has quit/);
    await world.stepUntil(() => world.live.some(({ commands }) => commands[0]?.type === 'batch'));
    world.live.forEach((worker) => worker.die());
    await world.settle(quitting);
    expect(world.outcomes).to.eql([[index, 'ok']]);
  });

  it('quits when it never ran anything', async () => {
    const world = new World(2);
    await world.executor.quit();
    expect(world.workers).to.eql([]);
  });

  it('rejects a pending grow on destroy', async () => {
    const world = new World(2);
    const growing = rejection(world.executor.grow(2));
    await world.settle(world.executor.destroy());
    expect((await growing).name).to.equal('AlreadyQuitError');
  });

  it('goes on with the workers it has when the system refuses another', async () => {
    const world = new World(3);
    const run = world.run(50);
    for (const refused of world.workers.slice(1)) refused.failToStart({ error: new Error('EAGAIN') });
    await world.stepUntil(() => run.isClosed);
    expect([run.error, world.outcomes.length, world.workers.length]).to.eql([undefined, 50, 3]);
  });

  it('tries one worker on its own before it gives up', () => {
    const world = new World(3);
    const run = world.run(50);
    for (const refused of world.workers) refused.failToStart({ error: new Error('EAGAIN') });
    expect([run.error.name, world.workers.length]).to.eql(['WorkerStartError', 4]);
  });

  it('gives up as well when workers take a long time to fail', () => {
    const world = new World(3);
    const run = world.run(50);
    for (let second = 0; second < 130; second++) {
      for (const worker of world.live) worker.unheard = [];
      world.clock.advance(1000);
      for (const worker of world.live) if (worker.isDoomed) worker.end();
    }
    expect([run.error?.name, world.workers.length]).to.eql(['WorkerStartError', 4]);
  });

  it('keeps no task waiting for a worker that is slow to start', async () => {
    const world = new World(2);
    world.run(5);
    await world.stepUntil(
      () => world.outcomes.length === 5,
      () => [world.workers[0]],
    );
    expect(world.workers[1].commands).to.eql([]);
  });

  it('keeps promises 1 to 3 in any order of events', async () => {
    const worker = fc.nat(3);
    const weighted = (weight, ...parts) => ({
      weight,
      arbitrary: fc.tuple(...parts.map((part) => (typeof part === 'string' ? fc.constant(part) : part))),
    });
    const event = fc.oneof(
      weighted(60, 'step', worker, fc.integer({ min: 1, max: 5 })),
      weighted(60, 'deliver', worker, fc.integer({ min: 1, max: 9 })),
      weighted(20, 'flow', fc.integer({ min: 1, max: 12 })),
      weighted(12, 'wait', fc.constantFrom(1, 30, 60, 120, 400, 2500)),
      weighted(
        8,
        'run',
        fc.integer({ min: 1, max: 60 }),
        fc.constantFrom(20, 300, Infinity),
        fc.boolean(),
        fc.boolean(),
      ),
      weighted(6, 'call', fc.nat(2)),
      weighted(5, 'throw', worker),
      weighted(5, 'die', worker),
      weighted(2, 'spoil', worker),
      weighted(3, 'swell', worker, fc.constantFrom(10, 300), fc.constantFrom(0, 400, Infinity), fc.nat(1)),
      weighted(2, 'abort', fc.nat(5)),
      weighted(2, 'pause', fc.nat(5)),
      weighted(3, 'resume'),
      weighted(2, 'resize', fc.integer({ min: 1, max: 4 })),
      weighted(2, 'shrink', fc.nat(3)),
      weighted(2, 'grow', fc.nat(3)),
      weighted(1, fc.constantFrom('quit', 'quit', 'destroy')),
    );
    const history = fc.array(event, { minLength: 20, maxLength: 200, size: 'max' });
    const seen = new Set();

    const property = fc.asyncProperty(
      history,
      fc.constantFrom(3, Infinity),
      async (events, maxTasksPerWorker) => {
        const world = new World(2, { maxTasksPerWorker });
        const { executor } = world;
        const [runs, calls, pending, quota] = [[], [], [], new Quota(2)];
        let [isOpen, isDestroyed] = [true, false];
        for (const [name, a, b, c, d] of events) {
          const target = world.live[a % world.live.length];
          if (name === 'step') range(b).forEach(() => target?.step());
          if (name === 'deliver') target?.deliver(b);
          if (name === 'flow')
            range(a).forEach(() => world.live.forEach((each) => (each.step(), each.deliver())));
          if (name === 'throw') target?.step({ fails: true });
          if (name === 'die') target?.die();
          if (name === 'spoil' && target) target.recycleFor = 'shortage';
          if (name === 'swell' && target)
            [target.sizeMb, world.memoryMb, world.oomKills] = [b, c, world.oomKills + d];
          if (name === 'wait') world.clock.advance(a);
          if (name === 'run' && isOpen)
            runs.push(world.run(a, { timeoutMs: b, stopOnError: c, ...(d && { quota }) }));
          if (name === 'call' && isOpen) calls.push(world.call(a));
          if (name === 'abort') runs[a]?.close();
          if (name === 'pause' && runs[a]) pending.push(runs[a].pause());
          if (name === 'resume') runs.forEach((run) => run.resume());
          if (name === 'resize') executor.resize(a);
          if (name === 'shrink') pending.push(executor.shrink(a));
          if (name === 'grow') pending.push(executor.grow(a).catch(() => {}));
          if (name === 'quit' || name === 'destroy')
            pending.push(name === 'quit' ? executor.quit() : executor.destroy());
          isOpen &&= name !== 'quit' && name !== 'destroy';
          isDestroyed ||= name === 'destroy';
          await Promise.resolve();
          const ids = world.live.map(({ id }) => id);
          if (new Set(ids).size !== ids.length) throw new Error(`worker ids repeat: ${ids}`);
        }

        // 1: everything settles, and no task has two outcomes. A run closes only when each has one, or it was stopped.
        runs.forEach((run) => run.resume());
        await world.settle(Promise.all([executor.quit(), ...pending]));
        await world.stepUntil(() => runs.every((run) => run.isClosed));
        const told = new Map(world.outcomes);
        expect(told.size).to.equal(world.outcomes.length);
        for (const index of calls) expect(told.has(index), `call ${index} has an outcome`).to.equal(true);
        expect([world.live, [...world.clock.timers]]).to.eql([[], []]);
        // 2: at most once.
        expect(new Set(world.started).size).to.equal(world.started.length);
        // 3: only a task that was running is blamed, and finished results are kept.
        for (const [index, kind] of told) {
          seen.add(kind);
          if (kind === 'crash' || kind === 'timeout') expect(world.victims).to.include(index);
        }
        expect([...told].filter(([index, kind]) => kind === 'ok' && !world.finished.has(index))).to.eql([]);
        const isKept = (index) => isDestroyed || ['ok', 'threw'].includes(told.get(index));
        expect([...world.finished].filter((index) => !isKept(index))).to.eql([]);
      },
    );
    await fc.assert(property, {
      seed: Number(process.env.SEED ?? 5),
      numRuns: Number(process.env.RUNS ?? 600),
    });
    expect([...seen]).to.include.members(['ok', 'threw', 'crash', 'timeout']);
  });
});
