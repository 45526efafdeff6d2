import { writeFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { expect } from 'chai';
import { ActionLoadError, AlreadyQuitError, Reactor, TaskError, TaskTimeoutError } from 'fork-reactor';
import * as actions from './fixtures/actions.js';
import * as stateful from './fixtures/stateful.js';
import {
  fixture,
  inbox,
  linesOf,
  newPool,
  node,
  project,
  range,
  rejection,
  script,
  stdoutOf,
  tempFile,
  until,
} from './support/helpers.js';
import { isAlive, workersOf } from './support/processes.js';

const { add5, perform, pid } = actions;
const counts = (pool) => Object.values(pool.statistics());

describe('Pool', () => {
  it('starts workers on demand, backlogs the rest, and keeps a worker whose task threw', async () => {
    const pool = newPool({ size: 1 });
    expect(pool.statistics()).to.eql({ idleWorkerCount: 0, busyWorkerCount: 0, backloggedWorkCount: 0 });
    const calls = [pool.run(pid, 0), rejection(pool.run(add5, 'x')), pool.run(pid, 0)];
    expect(counts(pool)).to.eql([0, 1, 2]);
    const [first, error, last] = await Promise.all(calls);
    expect(error).to.be.instanceOf(TaskError).and.include({ task: 'x', pid: first });
    expect(error.stack).to.include('pool.spec.ts');
    expect(last).to.equal(first);
    expect(counts(pool)).to.eql([1, 0, 0]);
  });

  it('grows up to its size, shrinks, and starts anew for later work', async () => {
    const pool = newPool({ size: 3 });
    await pool.grow(5);
    expect(counts(pool)).to.eql([3, 0, 0]);
    await pool.shrink(1);
    expect(workersOf(process.pid)).to.have.length(2);
    await pool.shrink();
    expect(workersOf(process.pid)).to.eql([]);
    expect(await pool.run(add5, 1)).to.equal(6);
  });

  it('times out and aborts single calls', async () => {
    const pool = newPool();
    expect(await rejection(pool.run(perform, ['spin'], { timeoutMs: 100 }))).to.be.instanceOf(
      TaskTimeoutError,
    );
    const signal = AbortSignal.timeout(50);
    expect(await rejection(pool.run(perform, ['aborted'], { signal }))).to.equal(signal.reason);
    expect(await rejection(pool.run(add5, 1, { signal }))).to.equal(signal.reason);
    expect((await rejection(pool.run(add5, 1, { timeout: 5 }))).message).to.include('"timeoutMs"');
  });

  it('finishes accepted calls and runs on quit, and then refuses work', async () => {
    const pool = newPool();
    const work = [pool.run(add5, 1), new Reactor({ pool }).run({ action: add5, tasks: range(5000) })];
    await pool.quit();
    expect(workersOf(process.pid)).to.eql([]);
    expect(await work[0]).to.equal(6);
    expect(await work[1]).to.have.length(5000);
    for (const refused of [
      pool.run(add5, 1),
      pool.grow(),
      pool.quit(),
      new Reactor({ pool }).run({ action: add5, tasks: [1] }),
    ].map(rejection)) {
      expect(await refused).to.be.instanceOf(AlreadyQuitError);
    }
    await pool[Symbol.asyncDispose]();
  });

  it('settles everything on destroy, also after quit', async () => {
    const pool = newPool({ size: 1 });
    const started = inbox();
    const run = new Reactor({ pool }).run({
      action: perform,
      tasks: [['say', 'spin'], []],
      onMessage: started.add,
    });
    const errors = [run, pool.run(perform, ['spin'])].map(rejection);
    await started.count(1);
    await Promise.all([pool.quit(), pool.destroy(), pool.destroy()]);
    for (const error of errors) expect(await error).to.be.instanceOf(AlreadyQuitError);
  });

  it('ends with `await using`', async () => {
    let worker;
    {
      await using pool = newPool();
      worker = await pool.run(pid, 0);
    }
    expect(isAlive(worker)).to.equal(false);
  });

  it('does not keep the program alive while idle, and its workers end with it', async () => {
    const worker = Number(
      await stdoutOf(script(`console.log(await new Pool().run(actions.perform, ['interval']))`)),
    );
    await until(() => !isAlive(worker), 2000);
  });

  it('fails no task when it is resized up and down during a run', async () => {
    const reactor = new Reactor({ parallelism: 1 });
    const ids = new Set();
    let read = 0;
    // Three workers may run 18,000 tasks ahead of the reader. With fewer tasks the run could end, and stop them, while it waits.
    for await (const { index, value } of reactor.stream({ action: actions.context, tasks: range(39_000) })) {
      if (index !== read++ || value.index !== index) throw new Error(`task ${index} is out of place`);
      ids.add(value.workerId);
      if (index % 10_000 !== 0) continue;
      const size = index % 20_000 ? 1 : 3;
      reactor.resize(size);
      await until(() => workersOf(process.pid).length === size);
    }
    expect(read).to.equal(39_000);
    expect([1, 2, 3]).to.include.members([...ids]);
  });

  it('resolves the imports of a plain function from its own file', async () => {
    const call = `export default (pool) => pool.run(async () => (await import('./name.mjs')).default, 0);`;
    const cwd = project({
      ...{
        'a/call.mjs': call,
        'a/name.mjs': `export default 'a';`,
        'b/call.mjs': call,
        'b/name.mjs': `export default 'b';`,
      },
      'main.mjs': `import { Pool } from 'fork-reactor'; import a from './a/call.mjs'; import b from './b/call.mjs';
        const pool = new Pool({ size: 1 });
        console.log(await a(pool), await b(pool));`,
    });
    expect(await stdoutOf(node(['main.mjs'], { cwd }))).to.equal('a b\n');
  });

  it('lets go of the task of a call that is aborted in the backlog', async () => {
    const code = `const pool = new Pool({ size: 1 });
      for (const steps of [['spin'], []]) pool.run(actions.perform, steps).catch(() => {});
      const abortOne = async (task = {}, controller = new AbortController()) => {
        const call = pool.run(actions.echo, task, { signal: controller.signal });
        controller.abort('no');
        return call.catch(() => new WeakRef(task));
      };
      const kept = await abortOne();
      await new Promise(setImmediate);
      gc();
      console.log(kept.deref());
      await pool.destroy();`;
    expect(await stdoutOf(script(code, { flags: ['--expose-gc'] }))).to.equal('undefined\n');
  });

  it('serves a single call during an endless run', async () => {
    const pool = newPool({ size: 1 });
    const controller = new AbortController();
    function* endless() {
      for (;;) yield 1;
    }
    const running = rejection(
      new Reactor({ pool }).run({ action: add5, tasks: endless(), signal: controller.signal }),
    );
    for (const x of range(5)) expect(await pool.run(actions.add1, x)).to.equal(x + 1);
    controller.abort('done');
    expect(await running).to.equal('done');
  });

  it('loses only the worker that is stuck in a stopped run', async () => {
    const pool = newPool({ size: 3, gracePeriodMs: 500 });
    const [gate, started, controller] = [tempFile(), inbox(), new AbortController()];
    const call = pool.run(perform, [['gate', gate]]);
    const job = {
      action: perform,
      tasks: [
        ['say', ['block', 600_000]],
        ['say', 'aborted'],
      ],
      signal: controller.signal,
      onMessage: (...args) => started.add(args),
    };
    const running = new Reactor({ pool }).run(job);
    const [stuck, polite] = (await started.count(2)).sort((a, b) => a[1] - b[1]).map(([worker]) => worker);
    controller.abort();
    await rejection(running);
    writeFileSync(gate, '');
    expect([stuck, polite, await call].map(isAlive)).to.eql([false, true, true]);
  });

  describe('proxy', () => {
    it('calls each export with the arguments as given', async () => {
      const math = newPool().proxy(fixture('math.js'));
      expect(
        await Promise.all([math.add(2, 3), math.multiply(2, 3), math.countArguments(), math.default(4)]),
      ).to.eql([5, 6, 0, 8]);
    });

    it('rejects a name that the module lacks, and keeps the worker', async () => {
      const pool = newPool();
      const error = await rejection(pool.proxy(fixture('math.js')).PI());
      expect(error).to.be.instanceOf(ActionLoadError);
      expect(error.message).to.match(/"PI".*add, countArguments/);
      await until(() => pool.statistics().idleWorkerCount === 1);
    });

    it('sends nothing when it is awaited, printed or inspected', async () => {
      const pool = newPool();
      const math = await pool.proxy(fixture('math.js'));
      expect(inspect(math)).to.be.oneOf(['{}', 'Proxy({})']);
      expect([JSON.stringify(math), `${math}`]).to.eql(['{}', '[object Object]']);
      expect(counts(pool)).to.eql([0, 0, 0]);
    });
  });

  describe('setup and teardown', () => {
    const events = (log) => linesOf(log).map((line) => line.replace(/ \d+/, ''));

    it('run once for each worker and run, and keep the states of runs apart', async () => {
      const reactor = new Reactor({ pool: newPool({ size: 1 }) });
      const log = tempFile();
      const run = (name) => reactor.run({ action: stateful.count, tasks: range(3), shared: { log, name } });
      expect(await Promise.all([run('a'), run('b')])).to.eql([
        ['a1', 'a2', 'a3'],
        ['b1', 'b2', 'b3'],
      ]);
      expect(events(log).sort()).to.eql(['setup', 'setup', 'teardown 3', 'teardown 3']);
    });

    it("run once in a worker's life for single calls", async () => {
      const log = tempFile();
      const pool = newPool({ size: 1, env: { STATE_LOG: log } });
      expect([
        await pool.run(stateful.count, 0),
        await pool.run(stateful.count, 0),
        await pool.run(stateful.peek, 0),
      ]).to.eql(['1', '2', 2]);
      await pool.quit();
      expect(events(log)).to.eql(['setup', 'teardown 2']);
    });

    it('run on recycling and on a stop', async () => {
      const log = tempFile();
      const reactor = new Reactor({ parallelism: 1, maxTasksPerWorker: 2 });
      await rejection(reactor.run({ action: stateful.count, tasks: [0, 0, 'fail', 0], shared: { log } }));
      expect(events(log)).to.eql(['setup', 'teardown 2', 'setup', 'teardown 1']);
    });

    it('make a failing setup an ActionLoadError', async () => {
      const error = await rejection(
        new Reactor().runSettled({ action: stateful.count, tasks: [0], shared: { fail: 'setup' } }),
      );
      expect(error).to.be.instanceOf(ActionLoadError);
      expect(error.cause.message).to.equal('no database');
    });

    for (const [fail, reason] of [
      ['teardown', /cannot close/],
      ['hang', /gracePeriodMs/],
    ]) {
      it(`cost a worker and a warning, but no result, after ${reason}`, async () => {
        const program = script(`
          import { count } from ${JSON.stringify(fixture('stateful.js'))};
          const pool = new Pool({ size: 1, gracePeriodMs: 500 });
          const before = await pool.run(actions.pid, 0);
          const results = await new Reactor({ pool }).run({ action: count, tasks: [0], shared: { log: '/dev/null', fail: '${fail}' } });
          console.log(results, before === await pool.run(actions.pid, 0));`);
        expect(await stdoutOf(program)).to.equal("[ '1' ] false\n");
        expect(program.output.stderr)
          .to.match(/ForkReactorWarning/)
          .and.match(reason);
      });
    }

    it('release `shared` when the run ends', async () => {
      const pool = newPool({ size: 1, execArgv: ['--expose-gc'] });
      const remember = (_task, { shared }) => void (globalThis.remembered = new WeakRef(shared));
      await new Reactor({ pool }).run({ action: remember, tasks: [0], shared: {} });
      expect(await pool.run(() => (globalThis.gc(), globalThis.remembered.deref()), 0)).to.equal(undefined);
    });
  });

  describe('recycling', () => {
    const runsOf = (pids) => [...new Set(pids)].map((one) => pids.filter((other) => other === one).length);

    for (const [limit, tasks, expected] of [
      [1, 3, [1, 1, 1]],
      [400, 1000, [400, 400, 200]],
    ]) {
      it(`is exact with maxTasksPerWorker ${limit}`, async () => {
        const pids = await new Reactor({ parallelism: 1, maxTasksPerWorker: limit }).run({
          action: pid,
          tasks: range(tasks),
        });
        expect(runsOf(pids)).to.eql(expected);
      });
    }

    it('counts a task that gave up when it was aborted', async () => {
      const pool = newPool({ size: 1, maxTasksPerWorker: 1 });
      const [controller, started] = [new AbortController(), inbox()];
      const job = {
        action: perform,
        tasks: [['say', 'aborted', 'fail']],
        signal: controller.signal,
        onMessage: started.add,
      };
      const running = rejection(new Reactor({ pool }).run(job));
      await started.count(1).then(() => controller.abort());
      await running;
      expect(await pool.run(pid, 0)).to.not.equal(started.items[0]);
    });

    it('replaces a worker that has grown, right after that task', async () => {
      const tasks = Array(600)
        .fill([])
        .with(299, [['grow', 200]]);
      const pids = await new Reactor({ parallelism: 1, recycleAboveMb: 180 }).run({ action: perform, tasks });
      expect(runsOf(pids)).to.eql([300, 300]);
    });
  });
});
