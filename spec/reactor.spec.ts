import { writeFileSync } from 'node:fs';
import { relative } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import * as library from 'fork-reactor';
import * as actions from './fixtures/actions.js';
import { itKeepsTheContract } from './support/contract.js';
import {
  fixture,
  inbox,
  newPool,
  node,
  project,
  range,
  rejection,
  script,
  tempFile,
  until,
} from './support/helpers.js';
import { childrenOf, isAlive } from './support/processes.js';

const { ActionLoadError, defineAction, Reactor } = library;
const { add5, perform } = actions;

describe('Reactor', () => {
  describe('on its own workers', () =>
    itKeepsTheContract((options) => new Reactor({ parallelism: 2, ...options })));

  it('is exported with just the names of the design', async () => {
    expect(Object.keys(library).join(' ')).to.equal(
      'ActionLoadError AlreadyQuitError CheckpointError FailureLimitError IndexSet InputError OutputError Pool Reactor ' +
        'ReactorError SerializationError TaskError TaskTimeoutError WorkerCrashError WorkerStartError defineAction isWorker registerClass',
    );
    expect(await import('fork-reactor/status')).to.have.keys('serveStatus', 'statusHandler');
    expect(await import('fork-reactor/bullmq')).to.have.keys('BullMQPool', 'queueStatistics', 'startHost');
    expect(await import('fork-reactor/files')).to.have.keys(
      'csv',
      'jsonLines',
      'lines',
      'mirrored',
      'partitioned',
      'paths',
    );
    expect(await import('fork-reactor/testing')).to.have.keys('InProcessPool', 'createContext');
    expect(library.isWorker).to.equal(false);
  });

  it('shows its settings', () => {
    expect(new Reactor()).to.include({ stopOnError: true, resultTimeoutMs: 300_000 });
    expect(new Reactor({ parallelism: 3, stopOnError: false })).to.include({
      parallelism: 3,
      stopOnError: false,
    });
    expect(new Reactor({ pool: newPool({ size: 5 }) }).parallelism).to.equal(5);
    expect(() => new Reactor({ pool: newPool(), parallelism: Infinity })).not.to.throw();
    expect(() => new Reactor({ parallelism: Infinity })).to.throw('"parallelism"');
  });

  it('forks nothing for no tasks, and never more workers than tasks', async () => {
    const reactor = new Reactor({ parallelism: 8 });
    const empty = reactor.run({ action: add5, tasks: [] });
    expect(reactor.statistics().busyWorkerCount).to.equal(0);
    expect(await empty).to.eql([]);
    const two = reactor.run({ action: add5, tasks: [1, 2] });
    // On a busy machine, the feeder's time can run out after one task. It then pulls the other in the next turn.
    await new Promise(setImmediate);
    expect(reactor.statistics()).to.eql({ busyWorkerCount: 2, idleWorkerCount: 0, backloggedWorkCount: 0 });
    expect(await two).to.eql([6, 7]);
  });

  it('keeps a worker whose action threw', async () => {
    const outcomes = await new Reactor({ parallelism: 1 }).runSettled({
      action: perform,
      tasks: [['fail'], ['fail'], []],
    });
    expect(outcomes.map(({ value, reason }) => value ?? reason.pid)).to.eql(Array(3).fill(outcomes[2].value));
  });

  it('kills a worker that ignores a stop after the grace period, and only then rejects', async () => {
    const [gate, started] = [tempFile(), inbox()];
    const tasks = [
      ['say', 'spin'],
      [['gate', gate], 'fail'],
    ];
    const running = new Reactor({ parallelism: 2, gracePeriodMs: 50 }).run({
      action: perform,
      tasks,
      onMessage: started.add,
    });
    const [stuck] = await started.count(1);
    writeFileSync(gate, '');
    expect((await rejection(running)).partialResults.map(({ index }) => index)).to.eql([1]);
    expect(isAlive(stuck)).to.equal(false);
  });

  it('counts neither loading nor queueing against the timeout', async () => {
    const action =
      'data:text/javascript,await new Promise((r) => setTimeout(r, 700)); export default (ms) => new Promise((r) => setTimeout(r, ms, 1))';
    const results = await new Reactor({ parallelism: 1, resultTimeoutMs: 600 }).run({
      action,
      tasks: Array(8).fill(100),
    });
    expect(results).to.eql(Array(8).fill(1));
  });

  it('times out no task that finished while the parent was blocked', async () => {
    const onMessage = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200);
    const action = async (size, { notify }) => {
      await new Promise((resolve) => setTimeout(resolve, 120));
      notify();
      return Buffer.alloc(size);
    };
    const [result] = await new Reactor({ resultTimeoutMs: 800 }).run({ action, tasks: [2e7], onMessage });
    expect(result).to.have.length(2e7);
  });

  it('captures each task when it is pulled, and each result when it is returned', async () => {
    const reactor = new Reactor({ parallelism: 2 });
    const box = { count: 0 };
    const tasks = range(500).map(() => ({ box }));
    expect(await reactor.run({ action: actions.mutate, tasks })).to.eql(Array(500).fill(1));
    function* reusing() {
      for (box.count = 0; box.count < 500; box.count++) yield box;
    }
    const counts = range(500).map((count) => ({ count }));
    const pairs = await reactor.run({
      action: actions.echo,
      tasks: reusing(),
      correlateTasksToResults: true,
    });
    expect(pairs).to.eql(counts.map((count) => [count, count]));
    expect(await reactor.run({ action: actions.reuse, tasks: range(500) })).to.eql(counts);
  });

  it("pairs results with an array's own elements, even if the array is emptied", async () => {
    const task = { id: 1 };
    const tasks = [task];
    const running = new Reactor().run({ action: actions.echo, tasks, correlateTasksToResults: true });
    tasks.length = 0;
    expect((await running)[0][0]).to.equal(task);
  });

  for (const name of ['onTaskError', 'onMessage', 'onProgress']) {
    it(`ends the run with what ${name} throws`, async () => {
      const mistake = new Error('in the callback');
      const job = {
        action: perform,
        tasks: [['say', 'fail']],
        [name]: () => {
          throw mistake;
        },
      };
      expect(await rejection(new Reactor().runSettled(job))).to.equal(mistake);
    });
  }

  it('ends the run when an async callback rejects', async () => {
    const job = { action: perform, tasks: [['say', 'aborted']], onMessage: () => Promise.reject('later') };
    expect(await rejection(new Reactor().run(job))).to.equal('later');
  });

  it('waits for an async callback about the last task', async () => {
    const reactor = new Reactor();
    const onTaskError = () =>
      until(() => reactor.statistics().idleWorkerCount === 1).then(() => Promise.reject('late'));
    expect(await rejection(reactor.runSettled({ action: add5, tasks: ['x'], onTaskError }))).to.equal('late');
  });

  it('prints nothing, unless NODE_DEBUG asks', async () => {
    const code = `await new Reactor().runSettled({ action: actions.perform, tasks: [['fail'], [['exit', 1]], ['reject'], []] })`;
    expect(await script(code).done).to.include({ code: 0, stdout: '', stderr: '' });
    const { stderr } = await script(code, { env: { NODE_DEBUG: 'fork-reactor' } }).done;
    expect(stderr)
      .to.match(/starting/)
      .and.match(/stopping/)
      .and.match(/ended while running/);
  });

  describe('actions', () => {
    const run = (action, tasks = [4]) => new Reactor({ parallelism: 1 }).run({ action, tasks });

    it('takes a path, a URL, or a module and an export', async () => {
      const path = fixture('math.js');
      for (const action of [path, relative('.', path), pathToFileURL(path), { module: path }])
        expect(await run(action)).to.eql([8]);
      expect(await run({ module: path, export: 'countArguments' })).to.eql([2]);
    });

    it('takes self-contained functions and methods, which may import', async () => {
      const method = {
        async twice(x) {
          return (await import('node:path')).join('a', String(2 * x));
        },
      };
      expect(await run(method.twice)).to.eql(['a/8']);
      expect(
        await run(function (x) {
          return x + 1;
        }),
      ).to.eql([5]);
    });

    it('names the file and line of a plain function in its stack', async () => {
      const cwd = project({
        'main.mjs': `import { Reactor } from 'fork-reactor';
          await new Reactor().run({ tasks: [null], action: (task) =>
            task.field });`,
      });
      expect((await node(['main.mjs'], { cwd }).done).stderr).to.match(
        /\[cause\]: TypeError.*\n.*main\.mjs:3:/,
      );
    });

    it('hints at defineAction when an import was taken for a global', async () => {
      const error = await rejection(run((x) => crypto.createHash('md5').update(x)));
      expect(error.message).to.include('"crypto"').and.include('defineAction');
    });

    it('keeps a defined action callable', () => expect(add5(1)).to.equal(6));

    it('tells apart defined actions of the same source, and refuses one that is not exported', async () => {
      expect([await run(actions.add1), await run(actions.add2)]).to.eql([[5], [6]]);
      const error = await rejection(run(actions.hidden.add0));
      expect(error).to.be.instanceOf(ActionLoadError);
      expect(error.message).to.include('does not export it');
    });

    it('lets a task use a reactor', async () => expect(await run(actions.nested, [[1, 2]])).to.eql([[6, 7]]));
  });

  describe('bad input', () => {
    const refusals = [
      [{ result_timeout: 5 }, TypeError, /"resultTimeoutMs", which is in milliseconds/],
      [{ stop_on_error: true }, TypeError, /Did you mean "stopOnError"/],
      [{ concurrency: 2 }, TypeError, /Did you mean "parallelism"/],
      [{ paralelism: 2 }, TypeError, /Did you mean "parallelism"/],
      [{ colour: 2 }, TypeError, /Its options are: stopOnError/],
      [{ parallelism: 0 }, RangeError, /"parallelism"/],
      [{ parallelism: 1.5 }, RangeError, /"parallelism"/],
      [{ parallelism: '2' }, TypeError, /"parallelism"/],
      [{ resultTimeoutMs: NaN }, RangeError, /"resultTimeoutMs"/],
      [{ retries: -1 }, RangeError, /"retries"/],
      [{ cwd: '/no/such/folder' }, TypeError, /"cwd"/],
      [{ pool: {} }, TypeError, /"pool"/],
      [{ pool: new library.Pool(), maxHeapMb: 50 }, TypeError, /"maxHeapMb" cannot be used with "pool"/],
    ];
    for (const [options, kind, message] of refusals) {
      it(`refuses the options ${JSON.stringify(options)}`, () =>
        expect(() => new Reactor(options)).to.throw(kind, message));
    }

    const jobs = [
      [{ tasks: 'abc' }, /"tasks".*not a string/],
      [{ tasks: undefined }, /needs "tasks"/],
      [{ action: undefined }, /needs "action"/],
      [{ action: 5 }, /"action" must be/],
      [{ action: Math.abs }, /built-in function/],
      [{ action: { module: 'a.js', name: 'b' } }, /no option "name"/],
      [{ shared: { fn() {} } }, /"shared" cannot be cloned/],
      [{ only: '1' }, /correlateTasksToResults/],
      [{ only: '1;2', correlateTasksToResults: true }, /"only".*position 1/],
      [{ correlate_tasks_to_results: true }, /Did you mean "correlateTasksToResults"/],
    ];
    for (const [job, message] of jobs) {
      it(`refuses a job, before any fork, with ${message}`, async () => {
        // A pool keeps whatever was forked, where a reactor's own workers would be gone again.
        const pool = newPool();
        const error = await rejection(new Reactor({ pool }).run({ action: add5, tasks: [1], ...job }));
        expect(pool.statistics()).to.eql({ idleWorkerCount: 0, busyWorkerCount: 0, backloggedWorkCount: 0 });
        expect(error).to.be.instanceOf(TypeError);
        expect(error.message).to.match(message);
        expect(childrenOf(process.pid)).to.eql([]);
      });
    }

    it('refuses defineAction without its module', () => {
      expect(() => defineAction((x) => x)).to.throw(TypeError, /import\.meta\.url/);
    });
  });
});
