import { expect } from 'chai';
import { readValue } from '../../lib/codec/read-value.js';
import { encodeValue } from '../../lib/codec/write-value.js';
import { totalsIn } from '../../lib/protocol/fold.js';
import { FrameReader } from '../../lib/protocol/frames.js';
import { JOURNAL_BYTES } from '../../lib/protocol/journal.js';
import { ReportReader } from '../../lib/protocol/report-reader.js';
import { ReportWriter } from '../../lib/protocol/report-writer.js';
import { nextAttemptOf } from '../../lib/protocol/tasks.js';
import { BatchRunner } from '../../workers/batch-runner.js';
import { range } from '../support/helpers.js';
import { deferred, turn } from '../support/stepped-run.js';
import { rangeOf } from '../support/tasks.js';

/** A real `BatchRunner` and journal on a stepped event loop. `look` gives what its parent would know if it died now. */
function stepBatch({ count = 4, ranges = [rangeOf(range(count))], call = (n) => n, ...options } = {}) {
  const journal = Buffer.alloc(JOURNAL_BYTES);
  const world = { time: 0, steps: [], started: [], outcomes: [], reports: [], isRunning: false };
  const reader = new ReportReader({
    setRunning: (isRunning, foldedCount) => Object.assign(world, { isRunning, foldedCount }),
    completed(results) {
      if (results.isTotal) return void world.outcomes.push([results.count, ...totalsIn(results.payload)]);
      for (let i = 0; i < results.count; i++)
        world.outcomes.push(readValue(results.bytes, results.startOf(i)));
    },
    reported(report) {
      if (report.type === 'failed') world.outcomes.push(report.fault.kind);
      else if (report.type === 'ended') world.ended = report;
      else world.reports.push(report.type);
    },
  });
  const frames = new FrameReader((body) => reader.readFrame(body));
  const reports = new ReportWriter({ send: (frame) => frames.push(frame) });
  reports.journal.useMapping(journal);
  const channel = { reports, endBatch: (report) => reports.send(report), poll() {} };
  const loop = { now: () => world.time, setImmediate: (step) => world.steps.push(step) };
  const action = {
    call: (n, context) => (world.started.push(n), call(n, context, world)),
    ...options.action,
  };
  const command = { actionId: 1, startWithinMs: 70, stopAtAttempt: Infinity, ...options.command };
  const settings = { workerId: 1, recycleAboveBytes: Infinity, v8Settings: [], ...options.settings };
  return Object.assign(world, {
    runner: new BatchRunner(command, { ranges, columns: '' }, action, channel, settings, false, loop),
    look: () => (reader.readJournal(journal), [[...world.outcomes], world.isRunning]),
    stepUntil(isDone) {
      while (!isDone()) world.steps.shift()();
      return world;
    },
    finish: () => world.stepUntil(() => world.steps.length === 0),
  });
}

const failing =
  (...bad) =>
  (n) =>
    bad.includes(n) ? n.missing.field : n;

describe('a stepped batch', () => {
  it('never starts a task that its parent has given to another worker, wherever the time runs out', () => {
    let handedBackCount = 0;
    for (const reading of range(30)) {
      const batch = stepBatch({ count: 12 });
      let [readings, keptCount] = [0, 12];
      // The worker is descheduled just after it has read its clock. Its parent sees that the time is over, and acts.
      batch.runner.loop.now = () => {
        const { time } = batch;
        if (batch.started.length > 0 && readings++ === reading) {
          batch.time = 71;
          const [outcomes, isRunning] = batch.look();
          keptCount = outcomes.length + Number(isRunning);
        }
        return time;
      };
      batch.finish();
      expect(batch.started.length, `at reading ${reading}`).to.be.at.most(keptCount);
      expect(batch.outcomes).to.eql(batch.started);
      if (keptCount < 12) handedBackCount++;
    }
    expect(handedBackCount).to.be.above(8);
  });

  it('has every task in the journal as running, with all results before it, by the time that it begins', () => {
    const seen = [];
    const ranges = [rangeOf(range(300)), rangeOf([300, 301], 500, 300)];
    const call = (n, { index }, world) => ((world.time += 0.3), seen.push([index, ...world.look()]), n);
    const batch = stepBatch({ ranges, call, command: { startWithinMs: 1000 } }).finish();
    expect(seen).to.eql(range(302).map((n) => [n < 300 ? n : n + 200, range(n), true]));
    expect([batch.look(), batch.ended.startedCount]).to.eql([[range(302), false], 302]);
  });

  it('counts a task as running until the step after it, in which Node could still crash on it', () => {
    const batch = stepBatch();
    batch.stepUntil(() => batch.started.length === 1);
    batch.runner.report({ type: 'waiting' });
    expect([batch.look(), batch.runner.isTaskRunning, batch.reports]).to.eql([[[], true], true, []]);
    batch.steps.shift()();
    expect([batch.look(), batch.runner.isTaskRunning, batch.reports]).to.eql([
      [[0], false],
      false,
      ['waiting'],
    ]);
  });

  it('counts no task as running while the event loop turns', () => {
    const batch = stepBatch({
      count: 40,
      call: (n, _context, world) => ((world.time += n === 10 ? 3 : 0), n),
    });
    batch.stepUntil(() => batch.started.length === 11).steps.shift()();
    expect([batch.look(), batch.runner.isTaskRunning]).to.eql([[range(11), false], false]);
    expect(batch.finish().outcomes).to.eql(range(40));
  });

  it('starts its first task however late that is, and no other', () => {
    const batch = stepBatch();
    batch.time = 500;
    expect([batch.finish().look(), batch.ended]).to.eql([
      [[0], false],
      { type: 'ended', startedCount: 1, elapsedMs: 500 },
    ]);
  });

  it('waits for a promise, and starts nothing meanwhile', async () => {
    const answer = deferred();
    const batch = stepBatch({ count: 9, call: (n) => (n === 4 ? answer : n) }).finish();
    expect([batch.started, batch.look(), batch.ended]).to.eql([range(5), [range(4), true], undefined]);
    answer.resolve(4);
    await turn();
    expect(batch.finish().outcomes).to.eql(range(9));
  });

  it('ends at a failure only if that stops the run', () => {
    const outcomesOf = (stopAtAttempt, call, ranges) =>
      stepBatch({ call, ranges, command: { stopAtAttempt } }).finish().outcomes;
    const unclonable = (n) => (n === 1 ? () => n : n);
    expect(outcomesOf(Infinity, failing(1))).to.eql([0, 'threw', 2, 3]);
    expect(outcomesOf(1, failing(1))).to.eql([0, 'threw']);
    expect(outcomesOf(2, failing(1))).to.eql([0, 'threw', 2, 3]);
    expect(outcomesOf(2, failing(1), [nextAttemptOf(rangeOf([1])), rangeOf([2], 1, 1)])).to.eql(['threw']);
    expect(outcomesOf(2, unclonable)).to.eql([0, 'unclonable']);
    expect(outcomesOf(Infinity, unclonable)).to.eql([0, 'unclonable', 2, 3]);
  });

  it('lets the running task finish when it is interrupted, and has it give up when it is cancelled', async () => {
    for (const [order, outcomes] of [
      ['interrupt', [0, 'threw']],
      ['cancel', [0]],
    ]) {
      let signal;
      const answer = deferred();
      const batch = stepBatch({
        call: (n, context) => (n === 1 ? ((signal = context.signal), answer) : n),
      }).finish();
      batch.runner[order]();
      expect(signal.aborted).to.equal(order === 'cancel');
      answer.reject(new Error('gave up'));
      await turn();
      expect([batch.finish().look(), batch.started]).to.eql([
        [outcomes, false],
        [0, 1],
      ]);
    }
  });

  it('asks to be replaced after an error that leaves a process unhealthy, as "recycleOnError" says', () => {
    const endOf = (error, recycleOnError) => {
      const call = () => {
        throw error;
      };
      const { ended } = stepBatch({ call, settings: { recycleOnError } }).finish();
      return [ended.startedCount, ended.recycleFor];
    };
    const shortage = Object.assign(new Error('no'), { code: 'EMFILE' });
    expect(endOf(shortage)).to.eql([1, 'shortage']);
    expect(endOf(shortage, false)).to.eql([4, undefined]);
    expect(endOf(new Error('no'))).to.eql([4, undefined]);
    expect(endOf(new Error('no'), true)).to.eql([1, 'error']);
  });

  it('ends early once its results are large, or the worker is', () => {
    expect(stepBatch({ call: () => Buffer.alloc(3 << 20) }).finish().ended.startedCount).to.equal(3);
    expect(stepBatch({ settings: { recycleAboveBytes: 1 } }).finish().ended).to.include({
      startedCount: 0,
      recycleFor: 'size',
    });
  });

  it('sends a message at once, after the results before it, and warns once for each cause', () => {
    const call = (n, context, world) => (
      context.notify(`${context}`),
      [world.outcomes.length, world.reports.length]
    );
    const batch = stepBatch({ count: 2, call }).finish();
    expect([batch.outcomes, batch.reports]).to.eql([
      [
        [0, 2],
        [1, 3],
      ],
      ['warned', 'notified', 'notified'],
    ]);
  });

  it('sends the results of quick tasks before its parent would look for them, and leaves those of slow ones', () => {
    const sentAfter = (count, ms) => {
      const call = (n, _context, world) => ((world.time += ms), n);
      const batch = stepBatch({ count: count + 1, call });
      return batch.stepUntil(() => batch.started.length === count).outcomes.length;
    };
    expect([sentAfter(580, 0.05), sentAfter(45, 1)]).to.eql([0, 0]);
    expect(sentAfter(900, 0.05)).to.be.within(600, 660);
  });

  it('says which tasks are only in its total, and sends that before a failure and at the end of each range', () => {
    const fold = { add: (text, n) => text + n, initial: encodeValue('') };
    const seen = [];
    const call = (n, { notify }, world) => (
      n === 1 && notify(n),
      world.look(),
      seen.push(world.foldedCount),
      failing(3)(n)
    );
    const batch = stepBatch({ ranges: [rangeOf(range(6)), rangeOf([8, 9], 8, 8)], call, action: { fold } });
    batch.stepUntil(() => batch.started.length === 8).runner.interrupt();
    expect([batch.finish().outcomes, seen]).to.eql([
      [[3, '012'], 'threw', [2, '45'], [2, '89']],
      [0, 1, 2, 3, 0, 1, 0, 1],
    ]);
    const cutShort = stepBatch({ action: { fold } });
    cutShort.stepUntil(() => cutShort.started.length === 2).runner.interrupt();
    expect([cutShort.finish().outcomes, cutShort.foldedCount]).to.eql([[[2, '01']], 0]);
  });

  it('keeps the totals of small ranges in the journal, and gives each once, whenever its parent looks', () => {
    const fold = { add: (text, n) => text + n, initial: encodeValue('') };
    const ranges = range(4).map((n) => rangeOf([2 * n, 2 * n + 1], 10 * n, 2 * n));
    const totals = ['01', '23', '45', '67'].map((text) => [2, text]);
    for (const started of range(8)) {
      const batch = stepBatch({ ranges, action: { fold } });
      batch.stepUntil(() => batch.started.length > started);
      expect(batch.outcomes).to.eql([]);
      expect([batch.look(), batch.foldedCount]).to.eql([[totals.slice(0, started >> 1), true], started % 2]);
      expect(batch.finish().outcomes).to.eql(totals);
    }
  });

  it('sends a large total at once, after the small ones before it', () => {
    const fold = { add: (text, n) => text + 'x'.repeat(n), initial: encodeValue('') };
    const sizes = [1, 2, 20_000, 3];
    const batch = stepBatch({ ranges: sizes.map((size, n) => rangeOf([size], 2 * n, n)), action: { fold } });
    batch.stepUntil(() => batch.started.length === 2).look();
    batch.stepUntil(() => batch.started.length === 4);
    expect(batch.outcomes.map(([, text]) => text.length)).to.eql(sizes.slice(0, 3));
  });

  it('shows the right task as running if Node crashes on one whose `add` has thrown', () => {
    const fold = { add: (_total, n) => failing(2)(n), initial: encodeValue(0) };
    const batch = stepBatch({ action: { fold } });
    const { reports } = batch.stepUntil(() => batch.started.length === 3).runner.channel;
    reports.discardStaged();
    reports.send({ type: 'crashed' });
    expect([batch.look(), batch.foldedCount]).to.eql([[[], true], 2]);
  });

  it('counts no task as running while it encodes a total, nor that time as its own', () => {
    const seen = [];
    const slowly = {
      get n() {
        seen.push(batch.look()[1]);
        return (batch.time += 20);
      },
    };
    const fold = { add: () => slowly, initial: encodeValue(0) };
    const call = (n, _context, world) => void (world.time += n === 8 ? 80 : 0);
    const batch = stepBatch({
      ranges: [rangeOf(range(3)), rangeOf([7, 8, 9], 7, 7)],
      call,
      action: { fold },
    });
    batch.finish();
    expect([[...new Set(seen)], batch.outcomes.map(([count]) => count), batch.ended.elapsedMs]).to.eql([
      [false],
      [3, 2],
      80,
    ]);
  });

  it('starts no further task once its action has proved unusable', () => {
    const batch = stepBatch({
      call: failing(1),
      action: { diagnose: () => ({ isFatal: true, text: 'no' }) },
    }).finish();
    expect([batch.started, batch.outcomes, batch.reports]).to.eql([[0, 1], [0], ['unusable']]);
  });

  it('fails every task, and calls no action, if `shared` cannot be decoded', () => {
    const batch = stepBatch({ count: 2, action: { sharedFault: { kind: 'unclonable' } } }).finish();
    expect([batch.started, batch.outcomes]).to.eql([[], ['unclonable', 'unclonable']]);
  });

  it('ends with one failure if `add` throws, or if a total cannot be cloned', () => {
    for (const add of [(_total, n) => failing(1)(n), () => () => {}]) {
      const batch = stepBatch({
        call: failing(2),
        action: { fold: { add, initial: encodeValue(0) } },
      }).finish();
      expect([batch.outcomes, batch.started.length < 4]).to.eql([['fold'], true]);
    }
  });

  it('reports its slow tasks', () => {
    const batch = stepBatch({
      call: (n, _context, world) => void (world.time += [0.5, 3, 0, 9][n]),
    }).finish();
    expect(batch.ended.slowest).to.eql([
      { index: 3, durationMs: 9 },
      { index: 1, durationMs: 3 },
    ]);
  });
});
