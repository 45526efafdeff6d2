import { AsyncLocalStorage } from 'node:async_hooks';
import { PassThrough, Readable } from 'node:stream';
import { expect } from 'chai';
import { lines } from '../../lib/files/index.js';
import { range, rejection } from '../support/helpers.js';
import { counting, deferred, isPending, stepRun, stepStream, turn } from '../support/stepped-run.js';

const MIB = 2 ** 20;

/** An async source whose pulls a spec answers by hand. */
function answered() {
  const source = { pulls: [], closeCount: 0 };
  const iterator = {
    next: () => source.pulls[source.pulls.push(deferred()) - 1],
    return: async () => (source.closeCount++, source.closing?.()),
  };
  source.tasks = { [Symbol.asyncIterator]: () => iterator };
  source.answer = async (step) => (source.pulls.at(-1).resolve(step), await turn(), turn());
  return source;
}

describe('pulling tasks', () => {
  it('takes only as many as the session asks for', async () => {
    const source = counting();
    const { session } = stepRun({ tasks: source.tasks }, { room: 3 });
    await turn();
    expect(source.pulled).to.equal(3);
    session.finish(1, 0);
    expect([source.pulled, session.submitted]).to.eql([5, range(5)]);
  });

  it('goes on by itself while the session asks for more', async () => {
    const source = counting();
    const { session } = stepRun({ tasks: source.tasks }, { room: 2 });
    Object.defineProperty(session, 'demand', { get: () => (session.submitted.length < 8 ? 2 : 0) });
    session.listener.progressed();
    for (let count = 0; count < 5; count++) await turn();
    expect(source.pulled).to.equal(8);
  });

  it('stops at 16 MiB of unfinished tasks, and goes on as they finish', () => {
    const task = Buffer.alloc(3 * MIB);
    const { session } = stepRun({ tasks: counting(() => task).tasks, action: () => 0 });
    expect(session.submitted).to.eql(range(6));
    session.finish(3);
    expect(session.submitted).to.eql(range(7));
  });

  it('gives every worker a task, however large', () => {
    const task = Buffer.alloc(8 * MIB);
    expect(stepRun({ tasks: counting(() => task).tasks }, { parallelism: 3 }).session.submitted).to.eql(
      range(3),
    );
  });

  it('stops at 16 MiB of unfinished records too', async () => {
    let given = 0;
    const line = Buffer.alloc(3 * MIB, 'x').fill('\n', 3 * MIB - 1);
    const input = new Readable({ read: () => input.push((given++, line)) });
    const stepped = await stepRun({ tasks: lines(input), action: () => 0 }).pulled(6);
    for (let count = 0; count < 5; count++) await turn();
    expect([stepped.session.submitted.length, given < 9]).to.eql([6, true]);
  });

  it('gives the event loop a turn when a source has held it for 4 ms', async () => {
    const source = counting(() => stepped.clock.block(1));
    const stepped = stepRun({ tasks: source.tasks }, { room: 0 });
    stepped.session.room = 1000;
    stepped.clock.advance(1000);
    stepped.session.listener.progressed();
    expect(stepped.session.submitted).to.eql(range(5));
    await turn();
    expect(stepped.session.submitted).to.eql(range(10));
  });

  it('notices soon when a quick source turns slow', () => {
    const source = counting((index) => index >= 100 && stepped.clock.block(10));
    const stepped = stepRun({ tasks: source.tasks }, { room: 0 });
    stepped.session.room = 1000;
    stepped.session.listener.progressed();
    expect(source.pulled).to.be.within(101, 117);
  });

  it('gives the event loop a turn while an async source answers at once, and its tasks are skipped', async () => {
    let [pulled, stepped] = [0];
    async function* tasks() {
      while (pulled++ < 1000) yield stepped?.clock.block(1);
    }
    stepped = stepRun({ tasks: tasks(), only: [1e9] });
    await turn();
    expect(pulled).to.be.within(2, 20);
    const before = pulled;
    await turn();
    expect(pulled).to.be.within(before + 1, 40);
  });

  it('does not enter a generator again that reports progress from within', async () => {
    function* tasks() {
      for (const n of range(4)) {
        if (n > 0) stepped.session.listener.progressed();
        yield n;
      }
    }
    const stepped = stepRun({ tasks: tasks() }, { room: 1 });
    expect(await stepped.drain()).to.eql(range(4));
  });

  it('ends when the run stops, and closes the source', async () => {
    const source = counting();
    const { session, run, ended } = stepRun({ tasks: source.tasks }, { room: 2 });
    run.stop('enough');
    session.finish();
    await rejection(ended);
    expect(source).to.include({ pulled: 2, isClosed: true });
  });

  it('ends after the last selected task, without asking for another', async () => {
    const source = counting();
    expect(await stepRun({ tasks: source.tasks, only: '1,3' }).drain()).to.eql([1, 3]);
    expect(source).to.include({ pulled: 4, isClosed: true });
  });

  it("knows that an array is over without the session's asking for more", async () => {
    const { session, ended } = stepRun({ tasks: range(2) }, { room: 2 });
    session.room = 0;
    session.finish();
    expect(await isPending(ended)).to.equal(false);
  });

  it('takes the tasks of an array, a set or a typed array as they were at the start', async () => {
    for (const [tasks, spoil] of [
      [[1, 2], (array) => array.fill(0)],
      [new Set([1, 2]), (set) => set.clear()],
      [Uint8Array.of(1, 2), (array) => array.fill(0)],
    ]) {
      const stepped = stepRun({ tasks }, { room: 1 });
      spoil(tasks);
      expect(stepped.run.counter.progress().total).to.equal(2);
      expect(await stepped.drain()).to.eql([1, 2]);
    }
  });

  it('ends a run at once if its source throws, and does not close that', async () => {
    let count = 0;
    const next = () => (count++ < 2 ? { value: count } : expect.fail('broken'));
    const { ended, session } = stepRun({
      tasks: { [Symbol.iterator]: () => ({ next, return: () => count++ }) },
    });
    expect((await rejection(ended)).message).to.equal('broken');
    expect([count, session.submitted]).to.eql([3, []]);
  });

  it("runs the source and the callbacks in the caller's async context", async () => {
    const [storage, seen] = [new AsyncLocalStorage(), []];
    const note = () => void seen.push(storage.getStore());
    const job = { tasks: counting(note).tasks, onTaskError: note };
    const { session } = storage.run('caller', () => stepRun(job, { room: 1, stopOnError: false }));
    storage.run('another', () => session.fail(0));
    storage.disable();
    expect(seen).to.eql(['caller', 'caller', 'caller']);
  });
});

describe('pulling from an async source', () => {
  it('has one pull out at a time, and submits each task without waiting for the next', async () => {
    const source = answered();
    const stepped = stepRun({ tasks: source.tasks }, { room: 2 });
    stepped.session.listener.progressed();
    expect(source.pulls).to.have.length(1);
    await source.answer({ value: 'a' });
    expect([stepped.session.submitted, source.pulls.length]).to.eql([[0], 2]);
    await source.answer({ value: 'b' });
    expect(source.pulls).to.have.length(2);
    stepped.session.finish();
    await source.answer({ done: true });
    expect([await stepped.drain(), source.pulls.length, source.closeCount]).to.eql([['a', 'b'], 3, 0]);
  });

  it('captures a task as it arrives, even if the session has no room by then', async () => {
    const [source, value] = [answered(), { n: 1 }];
    const { session, collector } = stepRun({ tasks: source.tasks });
    session.room = 0;
    session.listener.progressed();
    await source.answer({ value });
    value.n = 2;
    session.finish(0);
    expect(collector.results()).to.eql([{ n: 1 }]);
  });

  it('ends the run with what a pull rejects with', async () => {
    const source = answered();
    const { ended } = stepRun({ tasks: source.tasks });
    source.pulls[0].reject('broken');
    expect([await rejection(ended), source.closeCount]).to.eql(['broken', 0]);
  });

  it('does not wait for a source that is closed with a pull pending, and takes no late answer', async () => {
    for (const closing of [() => new Promise(() => {}), () => Promise.reject(new Error('unheard'))]) {
      const source = Object.assign(answered(), { closing });
      const { run, ended, session } = stepRun({ tasks: source.tasks });
      run.stop('enough');
      expect(await isPending(ended)).to.equal(false);
      await source.answer({ value: 'late' });
      expect([session.submitted, source.closeCount]).to.eql([[], 1]);
    }
  });

  it('destroys a stream that was never read or has gone silent, as a source or under a file of records', async () => {
    for (const toTasks of [(stream) => stream, lines]) {
      for (const isRead of [false, true]) {
        const stream = new PassThrough();
        const { outcomes } = stepStream({ tasks: toTasks(stream) });
        if (isRead) {
          stream.write('a line of text\n');
          outcomes.next();
          await turn();
          await turn();
        }
        await outcomes.return();
        expect(stream.destroyed).to.equal(true);
      }
    }
  });

  it('reports the error of a stream that failed before the first read', async () => {
    const tasks = new PassThrough();
    const { outcomes } = stepStream({ tasks });
    tasks.destroy(new Error('early'));
    await turn();
    expect((await rejection(outcomes.next())).message).to.equal('early');
  });
});

describe('a program that has nothing left to do', () => {
  /** Gives a function that does to runs what Node does when its event loop is empty. */
  function idler() {
    const before = process.listeners('beforeExit');
    const added = () => process.listeners('beforeExit').filter((each) => !before.includes(each));
    return Object.assign(() => added().forEach((listener) => listener()), { added });
  }

  it('fails a run that waits for its source, once the program has had a chance to feed that', async () => {
    for (const start of [(job) => stepRun(job).ended, (job) => stepStream(job).outcomes.next()]) {
      const [idle, source] = [idler(), answered()];
      const ended = start({ tasks: source.tasks });
      idle();
      expect(await isPending(ended)).to.equal(true);
      idle();
      expect((await rejection(ended)).message).to.include('can never give another task');
      expect(idle.added()).to.eql([]);
    }
  });

  it('goes on for as long as it feeds the source at that moment', async () => {
    const [idle, source] = [idler(), answered()];
    const { session, ended } = stepRun({ tasks: source.tasks });
    for (const value of range(3)) {
      idle();
      await source.answer({ value });
      session.finish();
    }
    expect(await isPending(ended)).to.equal(true);
  });

  it('does not fail a run that is not waiting for its source', async () => {
    const idle = idler();
    const { ended } = stepRun({ tasks: counting().tasks }, { room: 1 });
    idle();
    idle();
    expect(await isPending(ended)).to.equal(true);
  });
});
