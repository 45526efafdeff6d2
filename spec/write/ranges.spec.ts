import fs, { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { expect } from 'chai';
import fc from 'fast-check';
import { Reactor } from 'fork-reactor';
import * as built from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { csv, jsonLines, lines } from '../../lib/files/index.js';
import { intercept, pathOf, watchDisk, withoutFlock } from '../support/disk.js';
import { fileWith, textOf, toJsonLines } from '../support/files.js';
import { linesOf, range, rejection, tempFolder, watchWarnings } from '../support/helpers.js';
import { stepWrite, turnUntil } from '../support/stepped-run.js';

const carryOn = { stopOnError: false };
const failing =
  (...bad) =>
  (n) =>
    bad.includes(n) ? n.missing.field : n;

function newJob(fields, format = lines) {
  const folder = tempFolder();
  const [out, rejects, checkpoint] = ['out', 'rejects', 'checkpoint'].map((name) => join(folder, name));
  return { folder, out, rejects, job: { tasks: range(6), to: format(out), rejects, checkpoint, ...fields } };
}

/** Finishes these batches, pauses, and stops. */
async function pauseAfter(batches, job, options = carryOn) {
  const { session, run, ended } = await stepWrite(job, options).pulled(Math.max(...batches.flat()) + 1);
  for (const batch of batches) session.finishBatch(...batch);
  await run.pause();
  run.stop('deploy');
  await rejection(ended);
}

describe('a write in ranges', () => {
  beforeEach(() => {
    watchDisk();
    watchWarnings();
  });

  it('gives the same files however its tasks are batched, ordered, paused and resumed', async () => {
    withoutFlock();
    const shapes = [undefined, { a: 1, b: 2 }, { b: 'x\ny' }, { b: 3, a: 4 }, { c: 5 }, 'throws'];
    const plan = fc.record({
      kinds: fc.array(fc.nat(shapes.length - 1), { minLength: 1, maxLength: 14 }),
      order: fc.infiniteStream(fc.nat(20)),
      isFile: fc.boolean(),
    });
    const holds = async ({ kinds, order, isFile }) => {
      const action = (kind) => (shapes[kind] === 'throws' ? kind.missing.field : shapes[kind]);
      const tasks = isFile ? jsonLines(fileWith('in', toJsonLines(kinds))) : kinds;
      const [plain, mixed] = [newJob({ tasks, action }, csv), newJob({ tasks, action }, csv)];
      const summary = await stepWrite(plain.job, carryOn).drain();
      const [ran, next] = [[], () => order.next().value];
      for (let isDone = false; !isDone;) {
        const stepped = stepWrite(mixed.job, carryOn);
        const { session, run } = stepped;
        await turnUntil(
          () => run.pending.pulledCount === kinds.length && (session.waiting.size > 0 || stepped.isSettled),
        );
        while (session.waiting.size > 0) {
          const batch = [...session.waiting.keys()]
            .slice(next() % session.waiting.size)
            .slice(0, 1 + (next() % 4));
          ran.push(...batch);
          session.finishBatch(...batch);
          run.progressed();
          if (next() < 6) break;
        }
        if ((isDone = session.waiting.size === 0))
          expect(await stepped.drain()).to.include({ written: summary.written, failed: summary.failed });
        else await run.pause().then(() => (run.stop('deploy'), rejection(stepped.ended)));
      }
      expect(ran.toSorted((a, b) => a - b)).to.eql(range(kinds.length));
      expect([textOf(mixed.out), textOf(mixed.rejects)]).to.eql([textOf(plain.out), textOf(plain.rejects)]);
      expect(readdirSync(mixed.folder)).to.have.members(['out', 'rejects', 'checkpoint']);
      expect(await stepWrite(mixed.job, carryOn).drain()).to.eql({ ...summary, restored: summary.succeeded });
    };
    await fc.assert(fc.asyncProperty(plan, holds), {
      seed: Number(process.env.SEED ?? 1),
      numRuns: Number(process.env.RUNS ?? 40),
    });
  });

  it('takes finished text as one range, once the columns have gone out with a batch', async () => {
    const { job, out } = newJob(
      { tasks: jsonLines(fileWith('in', toJsonLines(range(50)))), action: (n) => ({ n }) },
      csv,
    );
    const stepped = await stepWrite(job).pulled(50);
    const receipts = [];
    intercept(stepped.store, 'completed', (real, ...args) => {
      const own = [...real(...args)];
      receipts.push([args[1].isText, ...own.map(({ tasks }) => tasks.count)]);
      return own;
    });
    stepped.session.finish(0);
    stepped.session.finishBatch(...range(50).slice(1));
    stepped.run.progressed();
    await stepped.drain();
    expect([receipts, linesOf(out)]).to.eql([
      [[false], [true, 49]],
      ['n', ...range(50).map(String)],
    ]);
  });

  it('does only a grown last record again, although it came in one range with others', async () => {
    const input = fileWith('in', '');
    const { job, out } = newJob({ tasks: lines(input) });
    for (const [text, submitted] of [
      ['a\nb\nc\nd', [0, 1, 2, 3]],
      ['a\nb\nc\nde\nf\ng', [3, 4, 5]],
      ['a\nb\nc\nde\nf\ngh\n', [5]],
    ]) {
      writeFileSync(input, text);
      const stepped = await stepWrite(job, carryOn).pulled(submitted.length);
      stepped.session.finishBatch(...submitted);
      stepped.run.progressed();
      await stepped.drain();
      expect([stepped.session.submitted, linesOf(out)]).to.eql([submitted, text.trim().split('\n')]);
    }
  });

  it('keeps large results intact while they wait for an earlier one', async () => {
    const action = async (n, { shared: flag }) => {
      const { existsSync, writeFileSync } = await import('node:fs');
      if (n === 2) writeFileSync(flag, '');
      while (n === 0 && !existsSync(flag)) await new Promise((resolve) => setImmediate(resolve));
      return { n, text: String(n).repeat(9 * 2 ** 20) };
    };
    const rows = range(5).map((n) => ({ n, text: String(n).repeat(9 * 2 ** 20) }));
    for (const [format, text] of [
      [built.jsonLines, toJsonLines(rows)],
      [built.csv, ['n,text', ...rows.map(({ n, text }) => `${n},${text}`), ''].join('\n')],
    ]) {
      const { job, out, folder } = newJob({ tasks: range(5), action, rejects: undefined }, format);
      const shared = join(folder, 'flag');
      await new Reactor({ parallelism: 2 }).write({ ...job, shared });
      expect(textOf(out) === text, 'on workers').to.equal(true);
      await new Reactor({ pool: new InProcessPool() }).write({ ...job, shared, checkpoint: undefined });
      expect(textOf(out) === text, 'in this process').to.equal(true);
    }
  });

  describe('after a pause', () => {
    it('repeats no task that had finished behind one that waits for its retry', async () => {
      const { job, out, rejects } = newJob({
        action: (n, { attempt }) => (n === 0 && attempt === 1 ? n.missing.field : n),
      });
      await pauseAfter([range(5)], job, { ...carryOn, retries: 1 });
      const again = stepWrite(job, carryOn);
      expect(await again.drain()).to.eql({ succeeded: 5, failed: 1, restored: 4, written: 5 });
      expect([again.session.submitted, linesOf(out).join(), linesOf(rejects).length]).to.eql([
        [0, 5],
        '1,2,3,4,5',
        1,
      ]);
    });

    it('repeats no task over two pauses, also of those that wait for the columns, and then leaves no file', async () => {
      const { job, out, folder } = newJob({ action: (n) => (n % 2 ? { b: n, a: 0 } : { a: 0, b: n }) }, csv);
      await pauseAfter([[3, 4]], job);
      const second = await stepWrite(job, carryOn).pulled(4);
      second.session.finish(2);
      await second.run.pause();
      second.run.stop('deploy');
      await rejection(second.ended);
      const third = stepWrite(job, carryOn);
      expect(await third.drain()).to.eql({ succeeded: 6, failed: 0, restored: 3, written: 6 });
      expect(third.session.submitted).to.eql([0, 1, 5]);
      expect(linesOf(out)).to.eql(['a,b', ...range(6).map((n) => `0,${n}`)]);
      expect(readdirSync(folder)).to.have.members(['out', 'rejects', 'checkpoint']);
    });

    it('keeps what it has saved through a run that gets just as far as that, and is stopped without a pause', async () => {
      const { job, out } = newJob();
      await pauseAfter([[2, 3]], job);
      const tasks = (async function* () {
        yield* [0, 1];
        await new Promise(() => {});
      })();
      const second = await stepWrite({ ...job, tasks }, carryOn).pulled(2);
      second.session.finish(0, 1);
      second.run.stop('enough');
      await rejection(second.ended);
      const third = stepWrite(job, carryOn);
      await third.drain();
      expect([third.session.submitted, linesOf(out).map(Number)]).to.eql([[4, 5], range(6)]);
    });

    it('runs a task again that has changed since, and all of them for another job or a damaged file', async () => {
      for (const [change, submitted] of [
        [() => ({ tasks: [0, 1, 2, 30, 4, 5] }), [0, 1, 3, 5]],
        [() => ({ shared: 'other' }), range(6)],
        [(out) => fs.rmSync(`${out}.partial-ahead`), range(6)],
        [
          (out) =>
            writeFileSync(`${out}.partial-ahead`, fs.readFileSync(`${out}.partial-ahead`).fill(57, 28, 29)),
          range(6),
        ],
      ]) {
        const { job, out } = newJob();
        await pauseAfter([[2, 3, 4]], job);
        const changed = { ...job, ...change(out) };
        const again = stepWrite(changed);
        await again.drain();
        expect([again.session.submitted, linesOf(out).map(Number)]).to.eql([submitted, changed.tasks]);
      }
    });

    it('tries a saved failure again under "stopOnError", or if it has no line for the rejects', async () => {
      for (const [before, options] of [
        [{}, {}],
        [{ rejects: undefined }, carryOn],
      ]) {
        const { job } = newJob();
        await pauseAfter([[2, 3]], { ...job, ...before, action: failing(2) });
        const again = stepWrite({ ...job, action: failing() }, options);
        expect(await again.drain()).to.eql({ succeeded: 6, failed: 0, restored: 1, written: 6 });
      }
    });
  });

  it('refuses under "stopOnError" a checkpoint that has left failed tasks out', async () => {
    const { job, out } = newJob({ action: failing(1) });
    await pauseAfter([range(3)], job);
    const error = await rejection(stepWrite(job).drain());
    expect([error.name, existsSync(out)]).to.eql(['CheckpointError', false]);
    expect(error.message).to.include('stopOnError: false');
    expect(await stepWrite(job, carryOn).drain()).to.include({ failed: 1, restored: 2 });
  });

  describe('at its end', () => {
    function overOldFiles(fields) {
      const made = newJob({ action: failing(1), checkpoint: undefined, ...fields });
      for (const path of [made.out, made.rejects]) writeFileSync(path, 'old');
      return {
        ...made,
        state: () => [textOf(made.out), textOf(made.rejects), readdirSync(made.folder).join()],
      };
    }

    it('leaves both files as they were if it is aborted during a last sync', async () => {
      for (const name of ['out.partial', 'rejects.partial']) {
        const controller = new AbortController();
        const { job, state, folder } = overOldFiles({ signal: controller.signal });
        intercept(
          fs,
          'fdatasync',
          (real, fd, done) => (
            pathOf(fd) === join(folder, name) && controller.abort('enough'),
            real(fd, done)
          ),
        );
        expect(await rejection(stepWrite(job, carryOn).drain())).to.equal('enough');
        expect(state()).to.eql(['old', 'old', 'out,rejects']);
      }
    });

    it('resolves if it is aborted once a file has been replaced', async () => {
      const controller = new AbortController();
      const { job, state } = overOldFiles({ signal: controller.signal });
      intercept(fs, 'renameSync', (real, ...args) => (real(...args), controller.abort('too late')));
      expect(await stepWrite(job, carryOn).drain()).to.include({ written: 5 });
      expect([state()[0], state()[2]]).to.eql(['0\n2\n3\n4\n5\n', 'out,rejects']);
    });

    it('takes back its rejects if its output cannot be shown', async () => {
      for (const hadRejects of [true, false]) {
        const to = Object.assign(new PassThrough().resume(), {
          _final: (done) => done(new Error('the upload failed')),
        });
        const { job, folder, rejects } = overOldFiles({ to: lines(to) });
        if (!hadRejects) fs.rmSync(rejects);
        expect((await rejection(stepWrite(job, carryOn).drain())).name).to.equal('OutputError');
        expect(readdirSync(folder).map((name) => textOf(join(folder, name)))).to.eql(
          hadRejects ? ['old', 'old'] : ['old'],
        );
      }
    });
  });
});
