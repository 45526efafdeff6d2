import { expect } from 'chai';
import { encodeThrown } from '../../lib/codec/thrown.js';
import { lines } from '../../lib/files/index.js';
import { History } from '../../lib/run/progress/counter.js';
import { RunLog } from '../../lib/run/run-log.js';
import { watchDisk } from '../support/disk.js';
import { fileWith } from '../support/files.js';
import { range, tempFile } from '../support/helpers.js';
import { counting, stepRun } from '../support/stepped-run.js';

const carryOn = { stopOnError: false };
const threw = (value) => ({ kind: 'threw', thrown: encodeThrown(value) });

describe('the progress of a stepped run', () => {
  it('counts outcomes, and reckons the time left from the speed so far', () => {
    const { session, clock, run } = stepRun({ tasks: range(10) }, carryOn);
    expect(run.counter.progress()).to.include({ total: 10, tasksPerSecond: 0, etaMs: undefined });
    clock.advance(2000);
    session.finish(0, 1);
    session.fail(5);
    session.fail(4);
    session.listener.timed(0, 5);
    session.listener.timed(1, 9);
    const { failedIndexes, slowest, ...counts } = run.counter.progress();
    expect(counts).to.eql({
      total: 10,
      succeeded: 2,
      restored: 0,
      failed: 2,
      elapsedMs: 2000,
      tasksPerSecond: 2,
      etaMs: 3000,
    });
    expect(slowest).to.eql([
      { index: 1, durationMs: 9 },
      { index: 0, durationMs: 5 },
    ]);
    session.fail(9);
    session.finish();
    expect([failedIndexes, run.counter.progress().failedIndexes].join(' ')).to.equal('4:5 4:5,9');
    expect([run.counter.progress().etaMs, run.counter.share]).to.eql([0, 1]);
  });

  it('leaves pauses out of the speed', async () => {
    const { session, clock, run, quota } = stepRun({ tasks: range(10) });
    clock.advance(1000);
    session.finish(0, 1);
    for (let round = 0; round < 2; round++) {
      quota.setPaused(true);
      for (let count = 0; count < 2; count++) {
        await run.pause();
        clock.advance(500);
      }
      expect(run.counter.progress().tasksPerSecond).to.equal(2);
      quota.setPaused(false);
      run.resume();
      run.resume();
    }
    expect(run.counter.progress()).to.include({ elapsedMs: 3000, tasksPerSecond: 2 });
  });

  it("drops a job's total that turns out too low", () => {
    const { session, run } = stepRun({ tasks: counting().tasks, total: 2 });
    session.finish(0, 1);
    expect(run.counter.progress().total).to.equal(2);
    session.finish(2);
    expect([run.counter.progress().total, run.counter.progress().etaMs, run.counter.share]).to.eql([
      undefined,
      undefined,
      undefined,
    ]);
  });

  it("takes a file's share from its bytes while the total is unknown", async () => {
    const files = [fileWith('a', 'x\n'.repeat(4)), fileWith('b', 'x\n'.repeat(4))];
    const { session, run } = await stepRun({ tasks: lines(files) }, { room: 1 }).pulled();
    expect(run.counter.share).to.equal(0);
    session.finish(0, 1);
    expect([run.counter.progress().total, run.counter.share]).to.eql([undefined, 0.25]);
  });

  it('expects no time for the results that its checkpoint has yet to give', async () => {
    watchDisk();
    const job = { tasks: range(10), checkpoint: tempFile() };
    await stepRun({ ...job, only: '1,6:9' }).drain();
    const { session, clock, run } = await stepRun(job, { room: 1 }).pulled();
    clock.advance(1000);
    session.finish(0);
    expect(run.counter.progress()).to.include({ succeeded: 2, restored: 1, tasksPerSecond: 1, etaMs: 4000 });
  });
});

describe("a reactor's log of runs", () => {
  it('shows what each worker is at, and nothing of that once the run has ended', () => {
    const [log, { run, session }] = [new RunLog(), stepRun({ tasks: [...'abc'], name: 'letters' })];
    log.add(run);
    const workers = [
      ['b', 1],
      ['a', 2],
      ['a', 1],
    ].map(([host, workerId], index) => ({ host, workerId, task: session.waiting.get(index) }));
    expect(log.snapshot(run)).to.include({ id: 1, state: 'running', name: 'letters', bottleneck: undefined });
    Object.assign(session, { activity: () => workers, bottleneck: () => 'loading' });
    expect(log.snapshot(run).workers.map(({ index, task }) => index + task)).to.eql(['2c', '1b', '0a']);
    expect(log.snapshot(run).bottleneck).to.equal('loading');
    expect(log.end(run, 'stopped')).to.deep.include({ state: 'stopped', workers: [], bottleneck: undefined });
    expect(log.activeRuns).to.eql([]);
  });

  it('keeps the runs under way and the last ten that have ended, in the order of starting', () => {
    const [log, runs] = [new RunLog(), range(12).map(() => stepRun({ tasks: [0] }).run)];
    for (const run of runs) log.add(run);
    for (const run of runs.slice(1)) log.end(run, 'finished');
    expect(log.snapshots().map(({ id }) => id)).to.eql([1, ...range(10).map((n) => n + 3)]);
  });

  it('keeps the last twenty failures, and groups all by what they have in common', () => {
    const { run, session } = stepRun({ tasks: range(25) }, carryOn);
    session.fail(0, { kind: 'timeout', timeoutMs: 50 });
    for (let n = 1; n < 25; n++)
      session.fail(n, threw(new Error(`no "${'x'.repeat(n)}" in /a/${'b'.repeat(n)} at ${n}\nline two`)));
    const { failures, causes } = new RunLog().snapshot(run);
    expect(failures.map(({ index }) => index)).to.eql(range(25).slice(5));
    expect(failures[0].stack).to.match(/^Error: no "xxxxx"/);
    expect(causes).to.eql([
      { text: 'Error: no "x" in /a/b at 1', count: 24, index: 1, task: '1' },
      { text: 'TaskTimeoutError: timed out after 50 ms', count: 1, index: 0, task: '0' },
    ]);
  });

  it('keeps at most 200 causes of failure', () => {
    const { run, session } = stepRun({ tasks: range(201) }, { ...carryOn, room: 201 });
    for (const n of range(201)) session.fail(n, threw('x'.repeat(n + 1)));
    expect([run.counter.causes.commonest(999).length, new RunLog().snapshot(run).causes.length]).to.eql([
      200, 8,
    ]);
  });

  it('has the count of tasks at moments half a second apart, and at the present', () => {
    const { run, session, clock } = stepRun({ tasks: range(9) });
    expect(run.counter.history).to.eql([
      [0, 0],
      [0, 0],
    ]);
    for (const index of range(4)) {
      clock.advance(250);
      session.finish(index);
    }
    clock.advance(100);
    expect(run.counter.history).to.eql([
      [0, 0],
      [500, 2],
      [1100, 4],
    ]);
    clock.advance(150);
    expect(run.counter.history).to.eql([
      [0, 0],
      [500, 2],
      [1000, 4],
      [1250, 4],
    ]);
  });

  it('thins those moments out as a run goes on', () => {
    const history = new History();
    for (let count = 1; count <= 300; count++) history.note(500 * count, count);
    expect(history.until(150_000, 300)).to.eql(range(151).map((n) => [1000 * n, 2 * n]));
  });
});
