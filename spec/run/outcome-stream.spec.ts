import { expect } from 'chai';
import { lines } from '../../lib/files/index.js';
import { OutcomeStream } from '../../lib/run/store/outcome-stream.js';
import { collect, range, rejection, tempFile, valuesOf } from '../support/helpers.js';
import { counting, deferred, isPending, stepStream, turn } from '../support/stepped-run.js';

const MIB = 2 ** 20;
const carryOn = { stopOnError: false };

/** Starts a stream, and reads all of it into `read`. */
function reading(job, options) {
  const [stepped, read] = [stepStream(job, options), []];
  const all = collect(stepped.outcomes, read);
  all.catch(() => {});
  return Object.assign(stepped, { read, all });
}

describe('a stepped stream', () => {
  it('gives outcomes in input order, each as soon as those before it are there', async () => {
    const { session, read, all } = reading({ tasks: [...'abcde'].values() }, carryOn);
    const counts = [];
    for (const step of [
      () => session.finish(1, 4),
      () => session.fail(0),
      () => session.finish(2),
      () => session.finish(3),
    ]) {
      step();
      await turn();
      counts.push(read.length);
    }
    expect(counts).to.eql([0, 2, 3, 5]);
    expect(valuesOf(await all)).to.eql(['TaskError', ...'bcde']);
    expect(read.map(({ index, task }) => index + task)).to.eql(['0a', '1b', '2c', '3d', '4e']);
  });

  it('gives them in the order of finishing if asked to', async () => {
    const { session, all } = reading({ tasks: range(3), ordered: false }, carryOn);
    session.finish(2);
    session.fail(0);
    session.finish(1);
    expect(valuesOf(await all)).to.eql([2, 'TaskError', 1]);
  });

  it('answers reads that are pending together in their order', async () => {
    const stepped = stepStream({ tasks: range(3), gives: 'results' });
    const steps = range(2).map(() => stepped.outcomes.next());
    stepped.session.listener.progressed = () => {};
    stepped.session.finish();
    steps.push(stepped.outcomes.next(), stepped.outcomes.next());
    stepped.run.progressed();
    expect(await Promise.all(steps)).to.eql([
      ...range(3).map((value) => ({ done: false, value })),
      { done: true, value: undefined },
    ]);
  });

  it('throws a failure only after the run has ended and the successes before it are read, and is then over', async () => {
    for (const [ordered, values] of [
      [true, [0]],
      [false, [2, 0]],
    ]) {
      const { session, read, all, outcomes } = reading({ tasks: range(4), ordered });
      session.closing = deferred();
      session.finish(2);
      session.fail(1);
      session.finish(0);
      expect(await isPending(all)).to.equal(true);
      session.closing.resolve();
      expect(await rejection(all)).to.include({ index: 1 });
      expect([valuesOf(read), (await outcomes.next()).done]).to.eql([values, true]);
    }
  });

  it('finishes the tasks that a source gave before it threw, and has no total', async () => {
    function* tasks() {
      yield* range(2);
      throw new Error('broken');
    }
    const { session, read, all, run } = reading({ tasks: tasks() });
    expect(await isPending(all)).to.equal(true);
    session.finish();
    expect((await rejection(all)).message).to.equal('broken');
    expect([valuesOf(read), run.counter.progress().total]).to.eql([[0, 1], undefined]);
  });

  it("gives the error of a file that cannot be read the caller's stack", async () => {
    expect((await rejection(reading({ tasks: lines(tempFile()) }).all)).stack).to.include(
      'outcome-stream.spec',
    );
  });

  it('throws an abort in the place of unread outcomes, even of a run that was complete', async () => {
    for (const count of [2, 3]) {
      const controller = new AbortController();
      const stepped = stepStream({ tasks: range(count), signal: controller.signal });
      const first = stepped.outcomes.next();
      stepped.session.finish(0, 1);
      await Promise.all([first, turn()]);
      controller.abort('enough');
      expect(await rejection(stepped.outcomes.next())).to.equal('enough');
    }
  });

  it('lets its reader leave once the run has ended, and gives nothing more', async () => {
    const source = counting();
    const stepped = stepStream({ tasks: source.tasks });
    const pending = stepped.outcomes.next();
    stepped.session.finish(1);
    stepped.session.closing = deferred();
    const leaving = stepped.outcomes.return();
    expect([await isPending(pending), await isPending(leaving)]).to.eql([false, true]);
    stepped.session.finish(0);
    stepped.session.closing.resolve();
    const steps = [await pending, await leaving, await stepped.outcomes.next()];
    expect([steps.map(({ done }) => done), source.isClosed]).to.eql([[true, true, true], true]);
  });

  it('throws on leaving only what goes wrong in leaving', async () => {
    const tasks = {
      [Symbol.iterator]: () => ({ next: () => ({ value: 1 }), return: () => Promise.reject('stuck') }),
    };
    const [running, failed] = [stepStream({ tasks }), stepStream({ tasks })];
    for (const stepped of [running, failed]) {
      stepped.outcomes.next();
      stepped.session.finish(0);
    }
    failed.session.fail(1);
    expect(await rejection(running.outcomes.return())).to.equal('stuck');
    expect([await failed.outcomes.return(), await failed.outcomes.next()].map(({ done }) => done)).to.eql([
      true,
      true,
    ]);
  });

  it('starts no run if its reader leaves first, and closes the source once', async () => {
    let closeCount = 0;
    const stepped = stepStream({ tasks: { [Symbol.iterator]: () => ({ return: () => closeCount++ }) } });
    await Promise.all([stepped.outcomes.return(), stepped.outcomes.return()]);
    expect([(await stepped.outcomes.next()).done, stepped.run, closeCount]).to.eql([true, undefined, 1]);
  });

  it('lets its reader leave a run that was refused', async () => {
    const { plan } = stepStream({ tasks: [0] });
    const outcomes = new OutcomeStream(plan, {
      start: () => ({ ended: Promise.reject('refused') }),
    }).iterator();
    expect((await Promise.all([outcomes.next(), outcomes.return()])).map(({ done }) => done)).to.eql([
      true,
      true,
    ]);
  });
});

describe("a stepped stream's look-ahead", () => {
  it('is 6,000 tasks for each worker while the first is slow, and moves on as outcomes are read', async () => {
    const source = counting();
    const stepped = stepStream({ tasks: source.tasks }, { parallelism: 1, room: 1e6 });
    const first = stepped.outcomes.next();
    stepped.session.finish(1, 2, 3);
    expect(source.pulled).to.equal(6000);
    stepped.session.finish(0);
    await Promise.all([first, turn()]);
    await stepped.outcomes.next();
    await turn();
    expect(source.pulled).to.equal(6002);
  });

  it('is at most 24,000 tasks, unless that leaves a worker fewer than 500', () => {
    for (const [parallelism, count] of [
      [5, 24_000],
      [50, 25_000],
    ]) {
      const source = counting();
      const stepped = stepStream({ tasks: source.tasks }, { parallelism, room: 0 });
      stepped.outcomes.next();
      Object.assign(stepped.session, { room: 1e6, submit() {} }).listener.progressed();
      expect(source.pulled).to.equal(count);
    }
  });

  it('holds back all but the awaited task while 16 MiB of results are unread', async () => {
    const result = Buffer.alloc(6 * MIB);
    for (const ordered of [true, false]) {
      const stepped = stepStream(
        { tasks: counting().tasks, action: (n) => (n > 1 ? result : n), ordered },
        { room: 8 },
      );
      const first = stepped.outcomes.next();
      const { session } = stepped;
      session.finish(0, 2, 3);
      await first;
      expect(session.heldAfter).to.equal(Infinity);
      session.finish(4);
      expect([session.heldAfter, session.submitted.length]).to.eql([ordered ? 1 : -1, 11]);
      session.finish(1);
      expect(session.heldAfter).to.equal(-1);
      for (let count = 0; count < 2; count++) await stepped.outcomes.next();
      await turn();
      expect([session.heldAfter, session.demand]).to.eql([Infinity, 0]);
    }
  });

  it('keeps every worker busy, however large one result is', () => {
    const stepped = stepStream({ tasks: range(9), action: () => Buffer.alloc(17 * MIB) });
    stepped.outcomes.next();
    stepped.session.finish(1);
    expect(stepped.session.heldAfter).to.equal(Infinity);
  });

  it('counts what failed tasks threw', () => {
    const stepped = stepStream(
      {
        tasks: range(9),
        action: () => {
          throw Buffer.alloc(9 * MIB);
        },
      },
      carryOn,
    );
    stepped.outcomes.next();
    stepped.session.finish(1, 2);
    expect(stepped.session.heldAfter).to.equal(0);
  });

  it('moves on past failures that `results` leaves out, though nothing is read', async () => {
    const task = Buffer.alloc(6 * MIB);
    const stepped = stepStream({ tasks: counting(() => task).tasks, gives: 'results' }, carryOn);
    const first = stepped.outcomes.next();
    for (const index of range(3)) stepped.session.fail(index);
    expect([await isPending(first), [...stepped.session.waiting.keys()]]).to.eql([true, [3, 4, 5]]);
  });
});
