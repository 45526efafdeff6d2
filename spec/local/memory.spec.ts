import { readFileSync, writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { decideOnMemory } from '../../lib/local/memory-decision.js';
import { MemoryKills } from '../../lib/local/memory-kills.js';
import { MemoryNeed } from '../../lib/local/memory-need.js';
import { perform, pid } from '../fixtures/actions.js';
import { newPool, range, rejection, script, stdoutOf, tempFile, watchWarnings } from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';
import { workersOf } from '../support/processes.js';
import { World } from '../support/stepped.js';

describe('the decision on memory', () => {
  const claim = (heldMb) => ({ needMb: 200, heldMb });
  for (const [name, facts, expected] of [
    ['starts a task that fits', {}, 'start'],
    ['holds one that does not', { leftMb: 190 }, 'hold'],
    ['leaves room for running tasks to grow', { busy: [claim(50)] }, 'hold'],
    ['gives no credit for a worker above its need', { busy: [claim(50), claim(400)] }, 'hold'],
    ['counts what the candidate holds already', { leftMb: 50, candidate: claim(180) }, 'start'],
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
        candidate: claim(0),
        busy: [claim(200)],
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
    expect(run.session.hindrance()).to.eql({ kind: 'loading' });
    await fill(world, 200);
    expect(run.session.hindrance()).to.equal(undefined);
    world.executor.resize(4);
    for (let round = 0; round < 3; round++) await nextTasks(world, 200);
    expect([busy(world).length, world.workers.length]).to.eql([2, 2]);
    expect(run.session.hindrance()).to.eql({ kind: 'memory', workerCount: 2 });
    expect(world.warnings[0]).to.include('only 2 of 4 workers for lack of memory');
    world.memoryMb = 900;
    world.clock.advance(100);
    await fill(world, 200);
    expect([busy(world).length, run.session.hindrance()]).to.eql([4, undefined]);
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

describe('the memory of real workers', () => {
  const sizeOf = (id) => {
    try {
      return Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${id}/status`, 'utf8'))[1]) / 1024;
    } catch {
      return 0;
    }
  };

  it('fails no task under a watcher that kills the largest worker whenever they are too large together', async () => {
    const warnings = watchWarnings();
    const killed = new Set();
    const watcher = setInterval(() => {
      const sizes = workersOf(process.pid)
        .filter((id) => !killed.has(id))
        .map((id) => [id, sizeOf(id)])
        .sort((a, b) => b[1] - a[1]);
      if (sizes.reduce((sum, [, mb]) => sum + mb, 0) <= 600) return;
      killed.add(sizes[0][0]);
      process.kill(sizes[0][0], 'SIGKILL');
    }, 20);
    afterSpec(() => clearInterval(watcher));
    const action = async () => {
      globalThis.table ??= Buffer.alloc(200 * 2 ** 20, 1);
      await new Promise((done) => setTimeout(done, 250));
    };
    const outcomes = await new Reactor({ parallelism: 4, retries: 2 }).runSettled({
      action,
      tasks: range(12),
    });
    expect(outcomes.filter(({ reason }) => reason)).to.eql([]);
    expect(killed.size).to.be.above(1);
    expect(
      (await warnings()).map(({ message }) => /only \d of 4 workers for lack of memory/.test(message)),
    ).to.eql([true]);
  });

  it('serves one task at a time, to the end, on a machine that has none left', async () => {
    const meminfo = tempFile();
    writeFileSync(meminfo, 'MemTotal: 1000000 kB\nMemAvailable: 0 kB\n');
    const program = script(`const fs = process.getBuiltinModule('fs'), { openSync } = fs;
      fs.openSync = (path, ...rest) => openSync(path === '/proc/meminfo' ? ${JSON.stringify(meminfo)} : path, ...rest);
      const pids = await new Reactor({ parallelism: 4 }).run({ action: actions.perform, tasks: Array(20).fill([['sleep', 10]]) });
      console.log(pids.length, new Set(pids).size);`);
    expect(await stdoutOf(program)).to.equal('20 1\n');
    expect(program.output.stderr.match(/only \d of \d workers/g)).to.eql(['only 1 of 4 workers']);
  });

  it("is the kernel's first choice for a kill", async () => {
    expect(readFileSync(`/proc/${await newPool().run(pid, 0)}/oom_score_adj`, 'utf8')).to.equal('1000\n');
  });

  for (const [name, prefix, options] of [
    ['a program', [], {}],
    ['a program under `timeout`', ['timeout', '60'], {}],
    ['a detached program', [], { detached: true }],
  ]) {
    it(`counts ${name} towards \`maxMemoryMb\``, async () => {
      // It ends with its input, so also the detached one leaves with the worker.
      const hog = 'globalThis.kept = Buffer.alloc(150 * 2 ** 20, 1); process.stdin.resume()';
      const action = ([[file, ...args], how]) =>
        new Promise((done) =>
          process.getBuiltinModule('child_process').spawn(file, args, how).on('exit', done),
        );
      const tasks = [[[...prefix, process.execPath, '-e', hog], options]];
      const error = await rejection(new Reactor({ maxMemoryMb: 150 }).run({ action, tasks }));
      expect(error.message).to.include('which is over "maxMemoryMb" (150)');
    });
  }

  it('counts what forked programs share only once', async () => {
    // Nine shells each show the 30 MB that the first has read.
    const action = () =>
      String(
        process
          .getBuiltinModule('child_process')
          .execSync(
            'text=$(head -c 30000000 /dev/zero | tr "\\\\0" x); for n in 1 2 3 4 5 6 7 8; do (sleep 0.3; :) & done; wait; echo ${#text}',
          ),
      );
    expect(await new Reactor({ maxMemoryMb: 220 }).run({ action, tasks: [0] })).to.eql(['30000000\n']);
  });

  it('names a `maxMemoryMb` that no worker can start under', async () => {
    const warnings = watchWarnings();
    const error = await rejection(
      new Reactor({ maxMemoryMb: 10 }).run({ action: perform, tasks: [['spin']] }),
    );
    const cause = 'No worker can start under "maxMemoryMb" (10)';
    expect(error.message).to.include(cause);
    expect((await warnings()).map(({ message }) => message.includes(cause))).to.eql([true]);
  });
});
