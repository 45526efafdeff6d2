import { join } from 'node:path';
import { expect } from 'chai';
import {
  ActionLoadError,
  Reactor,
  SerializationError,
  WorkerCrashError,
  WorkerStartError,
} from 'fork-reactor';
import * as actions from '../fixtures/actions.js';
import {
  fixture,
  jsonOf,
  linesOf,
  newPool,
  node,
  numbersIn,
  project,
  range,
  rejection,
  script,
  start,
  stdoutOf,
  tempFile,
  until,
  valuesOf,
} from '../support/helpers.js';

const { echo, perform } = actions;
/** A step that blocks the worker's event loop for good, without using the CPU. */
const FREEZE = ['block', 600_000];

/** Runs `steps` as the middle one of three tasks on one worker, and gives its error. */
async function failureOf(steps, options = {}) {
  const tasks = [[], steps, []];
  const outcomes = await new Reactor({ parallelism: 1, ...options }).runSettled({ action: perform, tasks });
  expect(outcomes.map(({ status }) => status)).to.eql(['fulfilled', 'rejected', 'fulfilled']);
  return outcomes[1].reason;
}

describe('a worker that dies or sticks', () => {
  for (const [steps, details] of [
    [[['exit', 0]], { exitCode: 0, signal: null }],
    [[['exit', 1]], { exitCode: 1, signal: null }],
    [[['kill', 'SIGKILL']], { exitCode: null, signal: 'SIGKILL' }],
  ]) {
    it(`is a crash after ${steps}`, async () => {
      expect(await failureOf(steps))
        .to.be.instanceOf(WorkerCrashError)
        .and.include(details);
    });
  }

  it('is said to be out of memory past maxHeapMb, but not after abort()', async () => {
    const [aborted, exhausted] = await jsonOf(
      script(`
      const outcomes = await new Reactor({ maxHeapMb: 40 }).runSettled({ action: actions.perform, tasks: [['abort'], ['exhaust']] });
      console.log(JSON.stringify(outcomes.map(({ reason }) => [reason.name, reason.signal, reason.message])));`),
    );
    expect(aborted).to.eql([
      'WorkerCrashError',
      'SIGABRT',
      'Task 0 failed: its worker was killed by SIGABRT',
    ]);
    expect(exhausted[2]).to.include('out of memory');
  });

  for (const [name, steps] of [
    ['an unhandled rejection', ['reject', 'aborted']],
    ['a throw from a timer', ['throwLater', 'aborted']],
  ]) {
    it(`carries ${name}, with its stack`, async () => {
      const error = await failureOf(steps);
      expect(error).to.be.instanceOf(WorkerCrashError);
      expect(error.cause).to.be.instanceOf(RangeError);
      expect(error.cause.stack).to.include('actions.js');
    });
  }

  it('blames a stray rejection on the task that left it, deep in a batch', async () => {
    const shared = { log: tempFile(), special: { 1721: ['reject'] } };
    const outcomes = await new Reactor().runSettled({ action: actions.logged, tasks: range(2000), shared });
    expect(valuesOf(outcomes)).to.eql(range(2000).with(1721, 'WorkerCrashError'));
  });

  for (const [name, steps] of [
    ['traps SIGTERM', ['trap', FREEZE]],
    ['is stopped', [['kill', 'SIGSTOP']]],
    ['never settles', ['aborted']],
  ]) {
    it(`times out a task that ${name}`, async () => {
      expect((await failureOf(steps, { resultTimeoutMs: 400 })).name).to.equal('TaskTimeoutError');
    });
  }

  it('times out a task that floods the parent with messages', async () => {
    const action = (_task, { notify }) => {
      for (;;) notify(Buffer.alloc(300_000));
    };
    expect(
      (await rejection(new Reactor({ resultTimeoutMs: 300 }).run({ action, tasks: [0] }))).name,
    ).to.equal('TaskTimeoutError');
  });

  for (const [where, env] of [
    ['with a mapped journal', {}],
    ['with a written journal', { NODE_OPTIONS: '--no-addons' }],
    ['without a temporary folder', { TMPDIR: '/no/such/folder' }],
  ]) {
    it(`fails just the guilty among 9,000 tasks, each of which runs once, ${where}`, async () => {
      const special = {
        5: [['exit', 1]],
        3001: [['kill', 'SIGKILL']],
        3002: [['exit', 0]],
        6000: [FREEZE],
        8999: [['kill', 'SIGSTOP']],
      };
      const shared = { log: tempFile(), special };
      const failed = await jsonOf(
        script(
          `
        const tasks = Array.from({ length: 9000 }, (_, i) => i);
        const reactor = new Reactor({ parallelism: 2, stopOnError: false, resultTimeoutMs: 800 });
        const results = await reactor.run({ action: actions.logged, tasks, shared: ${JSON.stringify(shared)} });
        console.log(JSON.stringify(tasks.filter((i) => results[i] !== i)));`,
          { env },
        ),
      );
      expect(failed).to.eql(Object.keys(special).map(Number));
      expect(numbersIn(shared.log)).to.eql(range(9000));
    });
  }

  it('fails no task when it dies idle, noticed or not', async () => {
    const pool = newPool({ size: 1 });
    for (let round = 0; round < 2; round++) {
      const pid = await pool.run(actions.pid, null);
      process.kill(pid, 'SIGKILL');
      if (round % 2) await until(() => pool.statistics().idleWorkerCount === 0);
      expect(await pool.run(actions.pid, null)).to.not.equal(pid);
    }
  });

  it("ignores an action's own messages, and what it does to its process", async () => {
    const tasks = [
      [['send', { type: 'ended', index: 0, cmd: 'NODE_HANDLE' }]],
      [
        [
          'run',
          'process.removeAllListeners(); process.exit = performance.now = globalThis.setImmediate = () => {}',
        ],
      ],
      ['interval'],
      [['close', 5]],
      [],
    ];
    expect(new Set(await new Reactor({ parallelism: 1 }).run({ action: perform, tasks })).size).to.equal(1);
  });

  for (const steps of [
    [['scribble', 4], FREEZE],
    [['close', 4], FREEZE],
  ]) {
    it(`gives up a worker that does ${steps[0]} to its channel`, async () => {
      expect(await failureOf(steps)).to.be.instanceOf(WorkerCrashError);
    });
  }
});

describe('a worker that cannot start', () => {
  const count = `import { appendFileSync } from 'node:fs'; appendFileSync(new URL('loads', import.meta.url), '1\\n');`;
  for (const [name, code, message] of [
    ['a missing module', undefined, /Cannot find module/],
    ['a syntax error', 'export default (', /SyntaxError/],
    ['a missing export', `${count} export const other = () => 1;`, /no function named "default".*other/],
    ['a throw at load', `${count} throw new Error('no config');`, /no config/],
    ['an exit at load', `${count} process.exit(4);`, /exited with code 4/],
    ['a kill at every load', `${count} process.kill(process.pid, 'SIGKILL');`, /SIGKILL/],
    [
      'a load past startTimeoutMs',
      `${count} Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0);`,
      /startTimeoutMs/,
    ],
  ]) {
    it(`gives one ActionLoadError for ${name}, with no loop of respawns`, async () => {
      const folder = project(code ? { 'action.mjs': code } : {});
      const reactor = new Reactor({ stopOnError: false, parallelism: 2, startTimeoutMs: 2000 });
      const error = await rejection(reactor.run({ action: join(folder, 'action.mjs'), tasks: range(100) }));
      expect(error).to.be.instanceOf(ActionLoadError);
      expect(error.message).to.match(message);
      expect(linesOf(join(folder, 'loads')).length).to.be.at.most(6);
    });
  }

  it('gives a WorkerStartError with what Node said about a bad flag', async () => {
    const { stdout } = await script(`
      await new Reactor({ execArgv: ['--no-such-flag'] }).run({ action: actions.echo, tasks: [1, 2, 3] })
        .catch((error) => console.log(error.name, error.message));`).done;
    expect(stdout).to.match(/^WorkerStartError[^]*bad option: --no-such-flag/);
  });

  it("gives a WorkerStartError with the system's reason when it refuses to fork", async () => {
    const error = await rejection(
      new Reactor({ env: { HUGE: 'x'.repeat(3e6) } }).run({ action: echo, tasks: [1, 2] }),
    );
    expect(error).to.be.instanceOf(WorkerStartError);
    expect(error.message).to.include('E2BIG');
  });

  it('makes do with the workers it has when descriptors run out, and says so when it has none', async () => {
    const cwd = project({
      'main.mjs': `import { closeSync, openSync } from 'node:fs';
        import { Reactor } from 'fork-reactor';
        const run = () => new Reactor({ parallelism: 30 }).run({ action: (x) => x, tasks: Array(40).fill(1) })
          .then((results) => console.log(results.length), (error) => console.log(error.name, error.message));
        const fds = [];
        try { for (;;) fds.push(openSync('/dev/null', 'r')); } catch { closeSync(fds.pop()); closeSync(fds.pop()); }
        await run();
        fds.splice(-30).forEach((fd) => closeSync(fd));
        await run();`,
    });
    const stdout = await stdoutOf(
      start('sh', ['-c', `ulimit -n 200 && exec "${process.execPath}" main.mjs`], { cwd }),
    );
    expect(stdout).to.match(/^WorkerStartError .*EMFILE.*\n40\n$/);
  });

  const selfStarting = (startRun) => ({
    cwd: project({
      'main.mjs': `import { defineAction, isWorker, Reactor } from 'fork-reactor';
        export const wait = defineAction(import.meta.url, (ms) => new Promise((r) => setTimeout(r, ms, 'done')));
        const run = (ms) => new Reactor({ gracePeriodMs: 0 }).run({ action: wait, tasks: [ms] })
          .then(String, (error) => error.name + error.message).then((text) => isWorker || console.log(text));
        ${startRun}`,
    }),
  });
  for (const startRun of ['await run(0);', 'setTimeout(run, 100, 5000);']) {
    it(`refuses an action whose own script does ${startRun}`, async () => {
      expect(await stdoutOf(node(['main.mjs'], selfStarting(startRun)))).to.match(
        /^ActionLoadError.*Move the action.*isWorker/,
      );
    });
  }

  it('accepts that script once it is guarded', async () => {
    expect(await stdoutOf(node(['main.mjs'], selfStarting('if (!isWorker) await run(0);')))).to.equal(
      'done\n',
    );
  });
});

describe('values and output', () => {
  it('treats whatever is thrown as a failure', async () => {
    const tasks = [undefined, null, 0, 'text', { code: 7 }];
    const outcomes = await new Reactor({ parallelism: 1 }).runSettled({
      action: (x) => Promise.reject(x),
      tasks,
    });
    expect(outcomes.map(({ reason }) => reason.cause)).to.eql(tasks);
  });

  it('gives an outcome however odd the error is', async () => {
    const action = (index) => {
      const error = Object.assign(new Error(), { message: { code: 4 }, list: [new Error('inner')] });
      error.list.push(error.list);
      if (index === 0) throw error;
      return {
        get field() {
          throw error;
        },
      };
    };
    expect(valuesOf(await new Reactor({ parallelism: 1 }).runSettled({ action, tasks: [0, 1] }))).to.eql([
      'TaskError',
      'SerializationError',
    ]);
  });

  it('passes on a last line without an end, also from a pool that is left idle', async () => {
    expect(await stdoutOf(script(`await new Pool().run(() => process.stdout.write('a\\nb'), 0)`))).to.equal(
      'a\nb',
    );
  });

  it('carries 64 MB there and back, as a last result', async () => {
    const task = Buffer.alloc(64 * 2 ** 20, 'abcdefg');
    const [result] = await new Reactor().run({ action: echo, tasks: [task] });
    expect(result.equals(task)).to.equal(true);
  });

  it('carries 1,000 levels, and refuses what is too deep or too large', async () => {
    const nest = (depth) => range(depth).reduce((inner) => ({ inner }), 'core');
    const tasks = [
      nest(1000),
      nest(100_000),
      Buffer.allocUnsafe(2 ** 30 + 1),
      { view: new Float64Array(2 ** 27 + 1) },
    ];
    const [fine, ...refused] = await new Reactor().runSettled({ action: echo, tasks });
    expect(JSON.stringify(fine.value)).to.equal(JSON.stringify(tasks[0]));
    for (const { reason } of refused) expect(reason).to.be.instanceOf(SerializationError);
    expect(refused.map(({ reason }) => /too deeply|1 GiB/.exec(reason.message)[0])).to.eql([
      'too deeply',
      '1 GiB',
      '1 GiB',
    ]);
  });

  it('passes on all that workers print, in whole lines, even just before a crash', async () => {
    const { stdout, stderr } = await script(`
      await new Reactor({ parallelism: 2 }).runSettled({ tasks: ['a', 'b', 'c'], action(letter) {
        for (let i = 0; i < 300; i++) console.log(letter.repeat(2000));
        process.stderr.write(letter);
        if (letter === 'c') process.exit(1);
      } });`).done;
    const lines = stdout.trimEnd().split('\n');
    expect(lines).to.have.length(900);
    expect([...new Set(lines)].sort()).to.eql([...'abc'].map((letter) => letter.repeat(2000)));
    expect([...stderr].sort().join('')).to.equal('abc');
  });

  it('goes on when the reader of its output has left', async () => {
    const program = script(`
      await new Reactor().run({ action: actions.perform, tasks: Array(1000).fill([['print', 'x'.repeat(999)]]) });
      console.error('finished');`);
    program.child.stdout.destroy();
    expect(await program.done).to.include({ code: 0, stderr: 'finished\n' });
  });

  it('does not tell the programs that a task starts that they are workers', async () => {
    const action = (file) =>
      process
        .getBuiltinModule('child_process')
        .execFileSync(process.execPath, ['-p', `require(${JSON.stringify(file)}).isWorker`], {
          encoding: 'utf8',
        });
    expect(await new Reactor().run({ action, tasks: [fixture('../../dist/lib/index.js')] })).to.eql([
      'false\n',
    ]);
  });
});
