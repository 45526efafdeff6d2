import { expect } from 'chai';
import { Quota } from '../../lib/executor/quota.js';
import { decideOnMemory } from '../../lib/local/memory/decision.js';
import { MemoryKills } from '../../lib/local/memory/kills.js';
import { MemoryNeed } from '../../lib/local/memory/need.js';
import { range } from '../support/helpers.js';
import { World } from '../support/stepped.js';

describe('the decision on memory', () => {
  const footprint = (heldMb) => ({ needMb: 200, heldMb });
  for (const [name, facts, expected] of [
    ['starts a task that fits', {}, 'start'],
    ['holds one that does not', { leftMb: 190 }, 'hold'],
    ['leaves room for running tasks to grow', { busy: [footprint(50)] }, 'hold'],
    ['gives no credit for a worker above its need', { busy: [footprint(50), footprint(400)] }, 'hold'],
    ['counts what the candidate holds already', { leftMb: 50, candidate: footprint(180) }, 'start'],
    ['dismisses idle workers before it holds', { leftMb: 190, idleCount: 1 }, 'dismissIdle'],
    ['keeps idle workers while there is room', { idleCount: 3 }, 'start'],
    ['waits for workers that are leaving', { leftMb: 190, leavingCount: 1 }, 'wait'],
    ['always lets one task run', { leftMb: 0, busy: [] }, 'start'],
    ["gives that one the idle workers' memory first", { leftMb: 0, busy: [], idleCount: 1 }, 'dismissIdle'],
    ['keeps to the ceiling', { leftMb: Infinity, ceiling: 1 }, 'hold'],
  ]) {
    it(name, () => {
      const usual = {
        leftMb: 300,
        candidate: footprint(0),
        busy: [footprint(200)],
        idleCount: 0,
        leavingCount: 0,
        ceiling: 2,
      };
      expect(decideOnMemory({ ...usual, ...facts })).to.equal(expected);
    });
  }

  it('forgets a peak only after both time and batches have passed', () => {
    const need = new MemoryNeed();
    need.observe(900, 0);
    const after = (batchCount, now) => (
      range(batchCount).forEach(() => need.batchStarted()),
      need.observe(100, now),
      need.mb
    );
    expect([after(0, 1e6), after(20, 1e6), after(20, 1e6 + 1), after(0, 2e6)]).to.eql([900, 900, 900, 100]);
  });

  it('grows back by a worker at a time, and more slowly after a try that failed', () => {
    const kills = new MemoryKills();
    kills.killed(200, 3, 0);
    expect(kills.ceilingAt(0)).to.equal(Infinity);
    kills.killed(200, 2, 0);
    expect([9999, 10_000, 20_000].map((now) => kills.ceilingAt(now))).to.eql([2, 3, 4]);
    kills.killed(200, 2, 11_000);
    expect([30_999, 31_000].map((now) => kills.ceilingAt(now))).to.eql([2, 3]);
    kills.counted(0, 1e7);
    kills.counted(1, 1e7);
    kills.killed(200, 2, 1e7);
    expect(kills.ceilingAt(1e7 + 10_000), 'after a long calm').to.equal(3);
  });

  it('keeps a peak while batches are few, however much time passes', () => {
    const need = new MemoryNeed();
    [900, 100, 100].forEach((mb, step) => need.observe(mb, step * 1e6));
    expect(need.mb).to.equal(900);
  });

  it('waits no longer after several kills at once, and remembers a limit for as long as it waits', () => {
    const kills = new MemoryKills();
    let now = 1e7;
    for (const survivorCount of [4, 3, 2]) kills.killed(200, survivorCount, now);
    expect(kills.ceilingAt(now + 10_000)).to.equal(3);
    for (const waitMs of [10, 20, 40, 80, 160, 320, 600].map((seconds) => seconds * 1000)) {
      expect([waitMs - 1, waitMs].map((ms) => kills.ceilingAt(now + ms))).to.eql([2, 3]);
      kills.killed(200, 2, (now += waitMs));
    }
  });

  it('takes no kill of a small worker for the first of two', () => {
    const kills = new MemoryKills();
    kills.killed(30, 3, 0);
    kills.killed(200, 3, 0);
    expect(kills.ceilingAt(0)).to.equal(Infinity);
  });
});

describe('a run that is short of memory, stepped', () => {
  const busy = (world) => world.live.filter(({ batch, death }) => batch && !death);
  /** Lets every worker get into a task, in which it takes `sizeMb`. */
  async function fill(world, sizeMb) {
    for (let round = 0; round < 12; round++) {
      for (const worker of world.live.filter(({ running }) => running === undefined)) worker.step();
      for (const worker of world.live) worker.deliver();
      await Promise.resolve();
    }
    for (const worker of busy(world)) worker.sizeMb = sizeMb;
    world.clock.advance(100);
  }
  async function nextTasks(world, sizeMb) {
    for (const worker of busy(world)) worker.step();
    await fill(world, sizeMb);
  }
  async function kill(world, sizeMb) {
    const [victim] = busy(world);
    victim.die();
    victim.deliver();
    await fill(world, sizeMb);
  }

  it('starts no worker that would not fit, says so once, and starts it when there is room', async () => {
    const world = new World(1);
    world.memoryMb = 500;
    const run = world.run(40);
    expect(run.session.bottleneck()).to.eql({ kind: 'loading' });
    await fill(world, 200);
    expect(run.session.bottleneck()).to.equal(undefined);
    world.executor.resize(4);
    for (let round = 0; round < 3; round++) await nextTasks(world, 200);
    expect([busy(world).length, world.workers.length]).to.eql([2, 2]);
    expect(run.session.bottleneck()).to.eql({ kind: 'memory', workerCount: 2 });
    expect(world.warnings[0]).to.include('only 2 of 4 workers for lack of memory');
    world.memoryMb = 900;
    world.clock.advance(100);
    await fill(world, 200);
    expect([busy(world).length, run.session.bottleneck()]).to.eql([4, undefined]);
  });

  it('warns of the number of workers that will be left, not of those that are still busy', async () => {
    const world = new World(4);
    world.memoryMb = 500;
    world.run(40);
    await fill(world, 30);
    busy(world)[0].sizeMb = 300;
    world.clock.advance(200);
    busy(world)[1].step();
    await fill(world, 30);
    for (let round = 0; round < 3; round++) await nextTasks(world, 300);
    expect(busy(world)).to.have.length(1);
    expect(world.warnings[0]).to.include('only 1 of 4 workers');
  });

  describe('where one kill would end the whole job', () => {
    const worldOf = (memoryMb) => Object.assign(new World(8), { memoryMb, killsWholeGroup: true });
    async function wait(world, ms, sizeAt) {
      for (const end = world.clock.time + ms; world.clock.time < end;)
        await fill(world, sizeAt(world.clock.time));
    }

    it('runs one task alone, and then as many as fit', async () => {
      const world = worldOf(1000);
      world.run(80);
      await fill(world, 20);
      expect([world.workers.length, world.warnings]).to.eql([1, []]);
      busy(world)[0].peakMb = 300;
      await nextTasks(world, 300);
      expect(world.workers).to.have.length(3);
    });

    it('uses all workers as soon as a small task has ended', async () => {
      const world = worldOf(1000);
      world.run(800);
      await fill(world, 20);
      await nextTasks(world, 20);
      expect([busy(world).length, world.warnings]).to.eql([8, []]);
    });

    it('doubles the workers each second while long tasks do not grow', async () => {
      const world = worldOf(64_000);
      world.run(80);
      await wait(world, 3000, (ms) => 20 + ms);
      const counts = [busy(world).length];
      await wait(world, 500, () => 3000);
      for (let second = 0; second < 3; second++) {
        await wait(world, 1000, () => 3000);
        counts.push(busy(world).length);
      }
      expect([counts, world.warnings]).to.eql([[1, 2, 4, 8], []]);
    });

    it('adds a worker beside one that is still loading', async () => {
      const world = worldOf(1000);
      world.run(80);
      await world.untilSent('open');
      world.clock.advance(1200);
      expect(world.workers).to.have.length(2);
    });
  });

  it('goes down to one task when others take the memory, and kills none', async () => {
    const world = new World(3);
    const run = world.run(20);
    await fill(world, 200);
    world.memoryMb = 100;
    world.clock.advance(100);
    expect(busy(world)).to.have.length(3);
    await nextTasks(world, 200);
    expect([busy(world).length, world.live.length]).to.eql([1, 1]);
    await world.stepUntil(() => run.isClosed);
    expect(world.outcomes.map(([, kind]) => kind)).to.eql(Array(20).fill('ok'));
  });

  it("gives back idle workers' memory to a running task, without a warning", async () => {
    const world = new World(3);
    world.run(3);
    await fill(world, 200);
    for (const worker of busy(world).slice(1)) worker.step();
    world.memoryMb = 605;
    await fill(world, 200);
    await fill(world, 200);
    expect([world.live.length, busy(world).length, world.warnings]).to.eql([1, 1, []]);
  });

  it("does not take an earlier run's memory for this one's need", async () => {
    const world = new World(2);
    world.memoryMb = 1000;
    const first = world.run(1);
    await fill(world, 800);
    await world.stepUntil(() => first.isClosed);
    world.executor.resize(1);
    world.run(20);
    await fill(world, 800);
    world.executor.resize(2);
    await fill(world, 10);
    expect([busy(world).length, world.warnings]).to.eql([2, []]);
  });

  it('lets single calls share one need, whatever their actions', async () => {
    const world = new World(2);
    world.memoryMb = 300;
    world.call();
    await fill(world, 200);
    world.call(0, Infinity, world.action('call'));
    expect([world.workers.length, world.warnings.length]).to.eql([1, 1]);
  });

  it('counts a peak that came and went between two readings, but not one of an earlier run', async () => {
    const world = new World(1);
    world.memoryMb = 500;
    const first = world.run(5);
    await fill(world, 10);
    world.live[0].peakMb = 400;
    world.clock.advance(100);
    world.executor.resize(2);
    expect(world.workers).to.have.length(1);
    world.executor.resize(1);
    await world.stepUntil(() => first.isClosed);
    world.run(5);
    await fill(world, 10);
    world.executor.resize(2);
    expect(world.workers).to.have.length(2);
  });

  it('learns the need of a run on a worker that has given back what it held before', async () => {
    const world = new World(1);
    const first = world.run(1);
    await fill(world, 300);
    await world.stepUntil(() => first.isClosed);
    world.run(5);
    await fill(world, 10);
    await fill(world, 300);
    world.memoryMb = 500;
    world.clock.advance(100);
    world.executor.resize(2);
    expect(world.workers).to.have.length(1);
  });

  it('takes a new reading before it refuses a task', async () => {
    const world = new World(1);
    world.memoryMb = 300;
    world.run(5);
    await fill(world, 200);
    world.memoryMb = 900;
    world.clock.advance(10);
    world.executor.resize(2);
    expect([world.workers.length, world.warnings]).to.eql([2, []]);
  });

  it('waits without a warning for a worker that is leaving', async () => {
    const world = new World(2);
    world.memoryMb = 500;
    const run = world.run(9);
    await fill(world, 200);
    world.executor.resize(3);
    const [leaving] = world.live;
    leaving.recycleFor = 'size';
    await world.stepUntil(
      () => leaving.commands.length > 0,
      () => [leaving],
    );
    world.warnings = [];
    world.clock.advance(100);
    expect([world.workers.length, world.warnings]).to.eql([2, []]);
    await world.stepUntil(() => run.isClosed);
  });

  it('runs a lone call on the warm worker, and lets the other idle ones go', async () => {
    const world = new World(2);
    await world.settle(world.executor.grow(2));
    const warm = await world.warmWorker();
    world.memoryMb = 0;
    world.clock.advance(100);
    expect(await world.warmWorker()).to.equal(warm);
    expect([world.live, world.warnings]).to.eql([[warm], []]);
  });

  it('keeps idle workers beside a running task while there is room', async () => {
    const world = new World(2);
    await world.settle(world.executor.grow(2));
    world.call();
    await fill(world, 200);
    await fill(world, 200);
    expect(world.counts).to.eql([1, 1, 0]);
  });

  it('is not said to be held up by memory while it waits for its quota or for a worker', async () => {
    const world = new World(1);
    world.memoryMb = 300;
    const quota = new Quota(2);
    const held = world.run(9, { quota });
    await fill(world, 200);
    world.executor.resize(4);
    const waiting = world.run(9, { quota });
    expect([held, waiting].map(({ session }) => session.bottleneck()?.kind)).to.eql(['memory', undefined]);
    expect(world.warnings[0]).to.match(/only 1 of 2 workers.*needed 200 MB/);
    world.executor.resize(1);
    expect(held.session.bottleneck()).to.equal(undefined);
  });

  it('expects no worker to need more than `maxMemoryMb`', async () => {
    const world = new World(1, { maxMemoryMb: 100 });
    world.memoryMb = 500;
    world.run(5);
    await fill(world, 10);
    world.live[0].peakMb = 400;
    world.clock.advance(100);
    world.executor.resize(2);
    expect(world.workers).to.have.length(2);
  });

  for (const [name, end] of [
    ['exit', (worker) => worker.end({ exitCode: 1, signal: null })],
    ['are given up for a broken channel', (worker) => worker.end({ signal: 'SIGKILL', error: new Error() })],
    ['time out', (worker, world) => (world.clock.advance(1100), worker.end())],
  ]) {
    it(`keeps its workers after large ones ${name}`, async () => {
      const world = new World(4);
      world.run(40, { timeoutMs: 1000 });
      await fill(world, 200);
      for (const worker of busy(world)) end(worker, world);
      await fill(world, 200);
      expect([busy(world).length, world.warnings]).to.eql([4, []]);
    });
  }

  it('goes on after a kill with as many workers as were running or loading', async () => {
    const world = new World(4);
    await world.settle(world.executor.grow(4));
    range(2).forEach(() => world.call());
    await fill(world, 30);
    world.call();
    world.oomKills++;
    busy(world)[0].end();
    range(5).forEach(() => world.call());
    await fill(world, 30);
    expect(busy(world)).to.have.length(2);
    expect(world.warnings[0]).to.match(/only 2 of 4 workers.*killed/);
  });

  for (const [name, sizeMb, killCount, isCounted, expected] of [
    ['keeps its workers after a lone kill', 200, 1, false, 4],
    ['keeps its workers after kills of small ones', 30, 3, false, 4],
    ['has fewer after two kills of large ones', 200, 2, false, 3],
    ['has fewer after one kill that the kernel has counted', 30, 1, true, 3],
  ]) {
    it(name, async () => {
      const world = new World(4);
      world.run(40);
      await fill(world, sizeMb);
      if (isCounted) world.oomKills++;
      for (let count = 0; count < killCount; count++) await kill(world, sizeMb);
      expect([busy(world).length, world.warnings.length > 0]).to.eql([expected, expected < 4]);
      world.clock.advance(10_000);
      await fill(world, sizeMb);
      expect(busy(world)).to.have.length(4);
    });
  }
});
