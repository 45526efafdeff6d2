import fs, { cpSync, statSync } from 'node:fs';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { BatchAccount } from '../../lib/executor/batch-account.js';
import { lines } from '../../lib/files/index.js';
import { Fold } from '../../lib/protocol/fold.js';
import { intercept, watchDisk } from '../support/disk.js';
import { fixture, project, range, rejection, tempFile, watchWarnings } from '../support/helpers.js';
import { stepReduce, stepWrite, turnUntil } from '../support/stepped-run.js';

const sum = (a, b) => a + b;
const texts = { tasks: [...'abcdef'], initial: '', add: sum, merge: sum };

describe('a stepped reduce', () => {
  let steps;
  beforeEach(() => void (steps = watchDisk()));

  async function stopAfter(batch, job) {
    const { session, run, ended } = await stepReduce(job).pulled();
    session.finishBatch(...batch);
    run.stop('enough');
    await rejection(ended);
  }

  it('merges one total for each range, in input order, whatever the order of finishing', async () => {
    const merged = [];
    const stepped = await stepReduce({ ...texts, merge: (a, b) => (merged.push(b), a + b) }).pulled();
    for (const batch of [
      [4, 5],
      [0, 3],
      [1, 2],
    ])
      stepped.session.finishBatch(...batch);
    stepped.run.progressed();
    expect([await stepped.drain(), merged]).to.eql(['abcdef', ['', 'a', 'bc', 'd', 'ef']]);
  });

  it('counts each result once, wherever a kill tears its checkpoint', async () => {
    const job = { ...texts, tasks: ['a'.repeat(9000), 'b', 'c', 'd', 'e'], checkpoint: tempFile() };
    // The total shrinks and grows, so that it is saved both before and behind the last one.
    job.merge = (a, b) => (b === 'c' ? `${a.length}c` : a + b);
    const copies = [];
    const copy = () => cpSync(job.checkpoint, copies[copies.push(tempFile()) - 1]);
    let isCopying = true;
    intercept(fs, 'write', (real, fd, bytes, from, length, at, done) => {
      if (isCopying) {
        copy();
        fs.writeSync(fd, bytes, from, length >> 1, at);
        copy();
      }
      return real(fd, bytes, from, length, at, done);
    });
    const stepped = await stepReduce(job).pulled();
    for (const index of range(4)) {
      stepped.session.finish(index);
      await stepped.run.pause();
    }
    expect(await stepped.drain()).to.equal('9001cde');
    isCopying = false;
    const restored = new Set();
    for (const checkpoint of copies) {
      const again = stepReduce({ ...job, checkpoint });
      expect(await again.drain()).to.equal('9001cde');
      restored.add(again.run.counter.progress().restored);
    }
    expect([...restored]).to.eql([0, 1, 2, 3, 4]);
  });

  it('saves a total less often if that takes long, and never keeps more than a few of them', async () => {
    const job = {
      ...texts,
      tasks: range(12),
      action: () => 'x'.repeat(1e5),
      merge: (a, b) => b || a,
      checkpoint: tempFile(),
    };
    const { session, clock, run } = await stepReduce(job).pulled();
    intercept(fs, 'fdatasync', (real, ...args) => ((clock.time += 100), real(...args)));
    const syncs = () => steps.filter(([step]) => step === 'sync').length;
    for (const index of range(10)) await (session.finish(index), run.pause());
    const before = syncs();
    session.finish(10);
    expect([...clock.timers].map(({ at }) => at - clock.time).filter(Number.isFinite)).to.eql([2400]);
    clock.advance(2400);
    await turnUntil(() => syncs() === before + 2);
    expect(statSync(job.checkpoint).size).to.be.below(3e5);
  });

  it('takes a last record without a line end out of the total again, once it has grown', async () => {
    const [input, checkpoint] = [tempFile(), tempFile()];
    for (const text of ['a', 'ab', 'ab\nc', 'ab\nc', 'ab\ncd\ne\nf', 'ab\ncd\ne\nfg', 'ab\ncd\ne\nfgh\n']) {
      fs.writeFileSync(input, text);
      const total = await stepReduce({
        ...texts,
        tasks: lines(input),
        action: (line) => `${line};`,
        checkpoint,
      }).drain();
      expect(total).to.equal(`${text.trim().replaceAll('\n', ';')};`);
    }
  });

  it('keeps only a few totals, however many runs end at a record without a line end', async () => {
    const [input, checkpoint] = [tempFile(), tempFile()];
    const job = { ...texts, action: (line) => line.padEnd(1e5), merge: (a, b) => b || a, checkpoint };
    for (const run of range(12)) {
      fs.appendFileSync(input, `\n${run}\nlast`);
      expect((await stepReduce({ ...job, add: job.merge, tasks: lines(input) }).drain()).trim()).to.equal(
        'last',
      );
    }
    expect(statSync(checkpoint).size).to.be.below(5e5);
  });

  describe('that is stopped after a pause', () => {
    async function pauseAndStop(job) {
      const { session, run, ended } = await stepReduce(job, { stopOnError: false }).pulled(6);
      session.finishBatch(1, 2, 3);
      session.finish(5);
      await run.pause();
      run.stop('enough');
      await rejection(ended);
    }

    for (const [input, repeated] of [
      ['abcdefg', [0, 4, 6]],
      ['abXdef', [0, 1, 2, 3, 4]],
      ['abc', [0, 1, 2]],
    ]) {
      it(`repeats only the tasks ${repeated} for the input ${input}`, async () => {
        const job = { ...texts, checkpoint: tempFile() };
        await pauseAndStop(job);
        const again = stepReduce({ ...job, tasks: [...input].values() });
        expect([await again.drain(), again.session.submitted]).to.eql([input, repeated]);
        expect(fs.existsSync(`${job.checkpoint}.partial-ahead`)).to.equal(false);
      });
    }

    it('keeps a total that covers several files as one', async () => {
      const folder = project({ 'in/1': 'a\n', 'in/2': 'b\nc\n', 'in/3': 'd\ne\n' });
      const job = { ...texts, tasks: lines(`${folder}/in`), checkpoint: tempFile() };
      const { session, run, ended } = await stepReduce(job).pulled(5);
      const tasks = [1, 2, 3, 4].map((index) => session.take(index));
      const fold = new Fold(session.action.fold, session.action.hashTask);
      tasks.forEach((task, place) => fold.add('bcde'[place], task));
      new BatchAccount(tasks).complete(fold.take(), (range, share) => run.completed(range, share));
      await run.pause();
      run.stop('enough');
      await rejection(ended);
      const again = stepReduce(job);
      expect([await again.drain(), again.session.submitted]).to.eql(['abcde', [0]]);
    });
  });

  it('warns if every task has failed, and lists the failures of earlier runs', async () => {
    const folder = project({ 'in/1': 'a\nb\n', 'in/2': 'c\n' });
    const warnings = watchWarnings();
    for (const incremental of [false, true]) {
      const action = () => expect.fail('no');
      const job = { ...texts, action, tasks: lines(`${folder}/in`), checkpoint: tempFile(), incremental };
      for (const count of [3, 0]) {
        const stepped = stepReduce(job, { stopOnError: false });
        expect([await stepped.drain(), stepped.session.submitted.length]).to.eql(['', count]);
        expect(String(stepped.run.counter.progress().failedIndexes)).to.equal('0:2');
        expect((await warnings()).splice(0).join()).to.include('Every task has failed (3 of 3)');
      }
    }
  });

  it('refuses the checkpoint of other input, another `initial` or `add`, or a write', async () => {
    const job = { ...texts, checkpoint: tempFile() };
    await stopAfter([0, 1], job);
    for (const [change, reason] of [
      [{ tasks: [...'aXcdef'] }, 'input has changed'],
      [{ initial: 0 }, 'another "initial" or "add"'],
      [
        {
          add: function other(a, b) {
            return b + a;
          },
        },
        'another "initial" or "add"',
      ],
    ])
      expect((await rejection(stepReduce({ ...job, ...change }).drain())).message).to.include(reason);
    const write = stepWrite({ tasks: job.tasks, to: lines(tempFile()), checkpoint: job.checkpoint });
    expect((await rejection(write.drain())).name).to.equal('CheckpointError');
    expect(await stepReduce(job).drain()).to.equal('abcdef');
  });

  it('starts over, with a warning, if its saved total is damaged', async () => {
    const [warnings, job] = [watchWarnings(), { ...texts, checkpoint: tempFile() }];
    await stopAfter([0, 1], job);
    fs.truncateSync(job.checkpoint, statSync(job.checkpoint).size - 1);
    expect(await stepReduce(job).drain()).to.equal('abcdef');
    expect((await warnings())[0].message).to.include('starts over');
  });
});

describe('reduce', () => {
  const reduce = (fields) =>
    new Reactor({ parallelism: 1 }).reduce({
      action: (n) => n,
      tasks: [1, 2, 3],
      initial: 0,
      add: sum,
      merge: sum,
      ...fields,
    });

  it('adds a yielded object before it is filled again, and gives `add` any other iterator as it is', async () => {
    function* action(n) {
      const box = {};
      for (box.n = 1; box.n <= n; box.n++) yield box;
    }
    expect(await reduce({ action, add: (total, { n }) => total + n })).to.equal(10);
    expect(
      await reduce({
        action: async (n) =>
          (async function* () {
            yield* [n, n];
          })(),
      }),
    ).to.equal(12);
    expect(
      await reduce({ action: (n) => [n, n].values(), add: (total, all) => total + [...all].length }),
    ).to.equal(6);
  });

  it('gives a copy of `initial` for no tasks', async () => {
    const initial = new Map();
    expect(await reduce({ tasks: [], initial, merge: (a) => a }))
      .to.eql(initial)
      .and.not.equal(initial);
  });

  it('refuses an `initial` that would be counted many times, and takes one that would not', async () => {
    for (const fields of [{ initial: 100 }, { initial: ['head'], merge: (a, b) => (a.push(...b), a) }])
      expect(await rejection(reduce(fields)))
        .to.be.instanceOf(TypeError)
        .and.have.property('message')
        .that.includes('not neutral');
    expect(await reduce({ initial: 2, add: (a, b) => Math.max(a, b), merge: Math.max })).to.equal(3);
  });

  it('says what is wrong with an `add` or a `merge` that gives no total', async () => {
    const factor = 2;
    for (const [fields, text] of [
      [{ add() {} }, '"add" has returned undefined'],
      [{ add: async (a, b) => a + b }, '"add" has returned a promise'],
      [{ merge() {} }, '"merge" has returned undefined'],
      [{ add: (a, b) => a + factor * b }, 'it uses "factor"'],
      [{ add: Math.max }, '"add" is a bound or built-in function'],
      [{ add: { module: fixture('actions.js'), export: 'missing' } }, '"add" cannot be loaded'],
      [{ key: String, checkpoint: tempFile() }, 'left out of reduce'],
      [{ rejects: tempFile() }, 'tells "onTaskError" of each failed task'],
    ])
      expect((await rejection(reduce(fields))).message).to.include(text);
  });

  it('sends few totals, also if `initial` is larger than a batch of results may be', async () => {
    let mergeCount = 0;
    const add = (cells, n) => ((cells[n] += 1), cells);
    const merge = (a, b) => (mergeCount++, a.map((cell, n) => cell + b[n]));
    const total = await reduce({ tasks: range(1500), initial: new Float64Array(300_000), add, merge });
    expect([total.reduce(sum), mergeCount < 300]).to.eql([1500, true]);
  });

  it('warns if `add` has caught the error about an outer variable', async () => {
    const [warnings, rate] = [watchWarnings(), 2];
    const add = (total, n) => {
      try {
        return total + n * rate;
      } catch {
        return total;
      }
    };
    await reduce({ add });
    expect((await warnings())[0].message).to.include('"rate"');
  });

  it('starts over with "redoOnCodeChange" after an edit of `add` or `merge`, and otherwise runs nothing again', async () => {
    const add = `${project({ 'add.mjs': 'export default (a, b) => a + b;' })}/add.mjs`;
    const job = { add, checkpoint: tempFile(), redoOnCodeChange: true };
    const totalAfter = async (fields) => {
      let last;
      return [
        await reduce({ ...job, ...fields, onProgress: (progress) => (last = progress) }),
        last.restored,
      ];
    };
    expect([await totalAfter(), await totalAfter()]).to.eql([
      [6, 0],
      [6, 3],
    ]);
    fs.writeFileSync(add, 'export default (a, b) => a + 2 * b;');
    expect([await totalAfter(), await totalAfter({ merge: (a, b) => b + a })]).to.eql([
      [12, 0],
      [12, 0],
    ]);
  });

  it('takes `add` from a module, and warns when that or `merge` has been edited under a checkpoint', async () => {
    const [warnings, checkpoint] = [watchWarnings(), tempFile()];
    const add = `${project({ 'add.mjs': 'export default (a, b) => a + b;' })}/add.mjs`;
    const countsAfter = async (fields) => (
      await reduce({ add, checkpoint, ...fields }),
      (await warnings()).length
    );
    expect([await countsAfter({}), await countsAfter({ tasks: [1, 2, 3, 4] })]).to.eql([0, 0]);
    fs.writeFileSync(add, 'export default (a, b) => b + a;');
    expect(await countsAfter({ tasks: [1, 2, 3, 4, 5] })).to.equal(1);
    const other = tempFile();
    await reduce({ checkpoint: other });
    expect(await countsAfter({ add: sum, checkpoint: other, merge: (a, b) => b + a })).to.equal(2);
  });
});
