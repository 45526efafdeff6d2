import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { inspect } from 'node:util';
import { expect } from 'chai';
import { AlreadyQuitError, Reactor, TaskError, TaskTimeoutError } from 'fork-reactor';
import { add5, logged, perform } from '../fixtures/actions.js';
import { fixture, inbox, linesOf, numbersIn, range, rejection, tempFile, valuesOf } from './helpers.js';

const lineOf = (text) =>
  readFileSync(fixture('actions.js'), 'utf8')
    .split('\n')
    .findIndex((line) => line.includes(text)) + 1;

/** Starts 600 tasks, and pauses while task 100 runs. Resolves once the pause has. */
async function pausedRun(reactor, job = {}) {
  const [gate, log, started] = [tempFile(), tempFile(), inbox()];
  const tasks = range(600).map((n) => [
    ['log', log],
    ...(n === 100 ? ['say', ['wait', gate]] : n > 100 && n < 500 ? [['block', 1]] : []),
  ]);
  const running = reactor.runSettled({ action: perform, tasks, onMessage: started.add, ...job });
  running.catch(() => {});
  await started.count(1);
  const pausing = reactor.pause().then(() => 'paused');
  expect(await Promise.race([pausing, pause(100, 'waiting for task 100')])).to.equal('waiting for task 100');
  writeFileSync(gate, '');
  await pausing;
  return { running, log, tasks };
}

/** The part of the contract that steers a run and looks into it. */
export function itKeepsControl(create, itWithProcesses) {
  it('starts nothing during a pause, in which no timeout counts, and then runs each task once', async () => {
    const reactor = create({ parallelism: 1, resultTimeoutMs: 1000 });
    const { running, log } = await pausedRun(reactor);
    const later = reactor.run({ action: logged, tasks: [0], shared: { log: `${log}-later` } });
    const count = linesOf(log).length;
    expect(count).to.be.within(101, 499);
    // The pause is the thing under test, so it has to outlast the timeout.
    await pause(1200);
    expect([linesOf(log).length, linesOf(`${log}-later`)]).to.eql([count, []]);
    reactor.resume();
    expect((await running).filter(({ status }) => status === 'rejected')).to.eql([]);
    expect([numbersIn(log), await later]).to.eql([range(600), [0]]);
  });

  it('stays paused when it is resumed and paused again at once', async () => {
    const reactor = create({ parallelism: 1 });
    const { running, log } = await pausedRun(reactor);
    reactor.resume();
    await reactor.pause();
    reactor.resume();
    expect((await running).filter(({ status }) => status === 'rejected')).to.eql([]);
    expect(numbersIn(log)).to.eql(range(600));
  });

  it('loses no work to a pause and an abort', async () => {
    const [reactor, controller, checkpoint] = [create({ parallelism: 1 }), new AbortController(), tempFile()];
    const { running, log, tasks } = await pausedRun(reactor, { checkpoint, signal: controller.signal });
    controller.abort('deploy');
    expect(await rejection(running)).to.equal('deploy');
    const count = linesOf(log).length;
    const outcomes = await create().runSettled({ action: perform, tasks, checkpoint });
    expect(outcomes.filter(({ restored }) => restored)).to.have.length(count);
    expect(numbersIn(log)).to.eql(range(600));
  });

  it('retries only what `retryIf` allows', async () => {
    const asked = [];
    const retryIf = (error) => (asked.push(error), !(error.cause instanceof TypeError));
    const outcomes = await create({ retries: 2, retryDelayMs: 1, retryIf }).runSettled({
      action: perform,
      tasks: [['misuse'], ['fail'], [['fail', 1]]],
    });
    expect(outcomes.map(({ reason }) => reason?.attempts)).to.eql([1, 3, undefined]);
    expect(asked.every((error) => error instanceof TaskError)).to.equal(true);
    expect(asked.map(({ index, attempts }) => `${index}.${attempts}`).sort()).to.eql([
      '0.1',
      '1.1',
      '1.2',
      '2.1',
    ]);
  });

  it('ends the run when `retryIf` throws', async () => {
    const retryIf = () => JSON.parse('{');
    const running = create({ retries: 1, retryIf }).runSettled({ action: perform, tasks: [['fail']] });
    expect(await rejection(running)).to.be.instanceOf(SyntaxError);
  });

  it('takes `total` for progress, and loses no result to a wrong one', async () => {
    const reactor = create();
    const runWith = async (total) => {
      const reports = [];
      const job = { action: add5, tasks: range(5).values(), total, onProgress: (each) => reports.push(each) };
      expect(await reactor.run(job)).to.eql([5, 6, 7, 8, 9]);
      expect(reports.at(-1)).to.include({ total: 5, etaMs: 0 });
    };
    await Promise.all([0, 3, 5, 50].map(runWith));
    const [gate, seen] = [tempFile(), inbox()];
    async function* tasks() {
      yield [];
      await seen.count(1);
      yield [['wait', gate]];
    }
    const onProgress = (each) => each.succeeded === 1 && (seen.add(each), writeFileSync(gate, ''));
    await create().run({ action: perform, tasks: tasks(), total: 2, onProgress });
    expect(seen.items[0].total).to.equal(2);
    expect(seen.items[0].etaMs).to.be.above(0);
  });

  it('names the ten slowest tasks, longest first', async () => {
    let last;
    const tasks = range(300).map((n) => (n === 123 ? [['block', 600]] : n % 20 ? [] : [['block', 20]]));
    await create().run({ action: perform, tasks, onProgress: (progress) => (last = progress) });
    const durations = last.slowest.map(({ durationMs }) => durationMs);
    expect(durations)
      .to.have.length(10)
      .and.eql(durations.toSorted((a, b) => b - a));
    expect(last.slowest[0].index).to.equal(123);
    expect([durations[0] >= 599, durations[9] >= 19]).to.eql([true, true]);
  });

  it('gives what a task prints under its index, in order and before its outcome', async () => {
    const seen = range(600).map(() => '');
    const tasks = range(600).map((n) =>
      n % 7
        ? []
        : [
            ['write', `é${n}`],
            ['warn', 'careful'],
            ['write', 'end'],
          ],
    );
    const onOutput = (text, { index, stream }) =>
      (seen[index] += stream === 'stderr' ? text.toUpperCase() : text);
    for await (const { index } of create().stream({ action: perform, tasks, onOutput })) {
      expect(seen[index]).to.equal(index % 7 ? '' : `é${index}CAREFUL\nend`);
    }
  });

  itWithProcesses('gives the output of a task that crashes, of native code and of programs', async () => {
    const seen = ['', '', ''];
    const tasks = [
      [
        ['print', 'last words'],
        ['kill', 'SIGKILL'],
      ],
      [['rawPrint', 'native']],
      [['program', 'child']],
    ];
    const onOutput = (text, { index, workerId }) => (seen[index] += workerId >= 1 ? text : '');
    const onTaskError = () => (seen[0] += 'failed');
    await create().runSettled({ action: perform, tasks, onOutput, onTaskError });
    expect(seen).to.eql(['last words\nfailed', 'native', 'child\n']);
  });

  itWithProcesses('holds up a task whose output is not being read', async () => {
    const [log, full] = [tempFile(), inbox()];
    let [size, release] = [0];
    const reading = new Promise((resolve) => (release = resolve));
    const onOutput = (text) => ((size += text.length) > 15 * 2 ** 20 && full.add(), reading);
    const running = create().run({
      action: perform,
      tasks: [
        [
          ['flood', 60],
          ['log', log],
        ],
      ],
      onOutput,
    });
    await full.count(1);
    // Nothing signals that nothing happens.
    await pause(1000);
    expect([size < 30 * 2 ** 20, linesOf(log)]).to.eql([true, []]);
    release();
    await running;
    expect(size).to.equal(60 * 2 ** 20);
  });

  itWithProcesses('gives all the output of tasks that each print a lot', async () => {
    let size = 0;
    const tasks = range(20).map(() => [['flood', 1]]);
    await create().run({ action: perform, tasks, onOutput: (text) => void (size += text.length) });
    expect(size).to.equal(20 * 2 ** 20);
  });

  itWithProcesses('shows where a task was when it timed out, or what it was waiting for', async () => {
    const tasks = [['spin'], ['backtrack'], [['sleep', 600_000]], [['run', 'new Promise(() => {})']]];
    const outcomes = await create({ resultTimeoutMs: 400 }).runSettled({ action: perform, tasks });
    const [loop, pattern, timer, promise] = outcomes.map(({ reason }) => inspect(reason));
    expect(valuesOf(outcomes)).to.eql(Array(4).fill(TaskTimeoutError.name));
    expect(loop).to.match(
      new RegExp(`at .*spin .*actions\\.js:(${lineOf('  spin() {')}|${lineOf('for (;;);')}):`),
    );
    expect(pattern).to.match(new RegExp(`at .*backtrack .*actions\\.js:${lineOf('backtrack:')}:`));
    expect(timer).to.include('It was waiting, on: a timer');
    expect(promise).to.include('waiting for a promise that nothing was left to settle');
  });
}

export function itEndsPausedRuns(createPool) {
  for (const ending of ['quit', 'destroy']) {
    it(`settles a paused run on ${ending}`, async () => {
      const pool = await createPool();
      const { running } = await pausedRun(new Reactor({ pool, parallelism: 1 }));
      await pool[ending]();
      expect(await rejection(running)).to.be.instanceOf(AlreadyQuitError);
    });
  }
}

/** `createPool` is given worker options. */
export function itBoundsMemory(createPool) {
  it('kills the one task that passes `maxMemoryMb`, even if it never yields', async () => {
    const reactor = new Reactor({ pool: await createPool({ maxMemoryMb: 200 }) });
    const outcomes = await reactor.runSettled({
      action: perform,
      tasks: [[], [['grow', 350], 'spin'], [], []],
    });
    expect(outcomes.map(({ reason }) => reason?.name)).to.eql([
      undefined,
      'WorkerCrashError',
      undefined,
      undefined,
    ]);
    const [, seenMb] = /(\d+) MB/.exec(outcomes[1].reason.message);
    expect(Number(seenMb)).to.be.within(200, 500);
    expect(outcomes[1].reason.message).to.include('"maxMemoryMb"');
  });

  it('replaces a worker that is over `maxMemoryMb` between tasks, and fails none', async () => {
    const reactor = new Reactor({ pool: await createPool({ maxMemoryMb: 100 }), parallelism: 1 });
    const pids = await reactor.run({ action: perform, tasks: Array(300).fill([['grow', 0.5]]) });
    expect(new Set(pids).size).to.be.above(1);
  });
}
