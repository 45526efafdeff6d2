import { expect } from 'chai';
import { AlreadyQuitError, InputError, Reactor } from 'fork-reactor';
import { lines } from 'fork-reactor/files';
import { createContext, InProcessPool } from 'fork-reactor/testing';
import { add5, echo } from '../fixtures/actions.js';
import { fileWith } from '../support/files.js';
import { collect, range, rejection, tempFile, valuesOf, watchWarnings } from '../support/helpers.js';

const inProcess = (options) => new Reactor({ pool: new InProcessPool(), ...options });

describe('results', () => {
  it('feeds one run from another, on one reactor with one worker', async () => {
    const reactor = new Reactor({ parallelism: 1 });
    const first = reactor.results({ action: add5, tasks: range(13_000) });
    const second = reactor.results({ action: (n) => 2 * n, tasks: first });
    expect(await reactor.run({ action: add5, tasks: second })).to.eql(range(13_000).map((n) => 2 * n + 15));
  });

  it('leaves out failed tasks without stopOnError, but no result that is null or undefined', async () => {
    const action = (n) => (n % 3 === 0 ? n.missing.field : [null, undefined][(n % 3) - 1]);
    for (const ordered of [true, false]) {
      const results = inProcess({ stopOnError: false }).results({ action, tasks: range(7), ordered });
      expect(await collect(results)).to.eql([null, undefined, null, undefined]);
    }
  });

  it('throws the first failure after the results before it, and so ends the run that it feeds', async () => {
    const [reactor, seen] = [inProcess(), []];
    const tasks = reactor.results({ action: add5, tasks: [1, 2, 'x', 4] });
    expect(await rejection(collect(reactor.results({ action: add5, tasks }), seen))).to.include({
      index: 2,
      task: 'x',
    });
    expect(seen).to.eql([11, 12]);
  });
});

describe("an outcome's task, from a generator", () => {
  it('is a copy of what was yielded, even if the generator fills that again', async () => {
    for (const [reused, fill, read] of [
      [
        new ArrayBuffer(1),
        (buffer, n) => new Uint8Array(buffer).fill(n),
        (buffer) => new Uint8Array(buffer)[0],
      ],
      [new URL('a:b'), (url, n) => (url.hash = n), (url) => Number(url.hash.slice(1))],
      [new URLSearchParams(), (query, n) => query.set('n', n), (query) => Number(query.get('n'))],
      [new Error(), (error, n) => (error.code = n), (error) => error.code],
      [Object.create(null), (object, n) => (object.n = n), (object) => object.n],
    ]) {
      const tasks = (function* () {
        for (const n of [1, 2]) yield (fill(reused, n), reused);
      })();
      const outcomes = await inProcess().runSettled({ action: () => 0, tasks });
      expect(outcomes.map(({ task }) => read(task))).to.eql([1, 2]);
    }
  });

  it("is the instance itself if that is of the user's own class", async () => {
    const tasks = [new (class Order {})(), new (class Tags extends Set {})()];
    const outcomes = await inProcess().runSettled({ action: () => 0, tasks: tasks.values() });
    outcomes.forEach(({ task }, index) => expect(task).to.equal(tasks[index]));
  });
});

describe('partialResults', () => {
  it('is on any error of ours that ends run or runSettled after some tasks have finished', async () => {
    for (const method of ['run', 'runSettled']) {
      const pool = new InProcessPool();
      const action = (n) => (n === 2 && pool.destroy(), n);
      const error = await rejection(
        new Reactor({ pool, stopOnError: false })[method]({ action, tasks: range(9) }),
      );
      expect(error).to.be.instanceOf(AlreadyQuitError);
      expect(valuesOf(error.partialResults).slice(0, 2)).to.eql([0, 1]);
      expect(Object.keys(error)).to.not.include('partialResults');
    }
  });

  it("is not on an error that comes before any task has finished, nor on the user's own", async () => {
    const early = await rejection(inProcess().run({ action: echo, tasks: lines(tempFile()) }));
    expect(early).to.be.instanceOf(InputError).and.not.have.property('partialResults');
    const onTaskError = () => Promise.reject(new Error('mine'));
    const own = await rejection(inProcess().runSettled({ action: add5, tasks: [1, 'x'], onTaskError }));
    expect(own).to.include({ message: 'mine' }).and.not.have.property('partialResults');
  });

  it('has the parsed records of a file as its tasks', async () => {
    const action = (line) => JSON.parse(line);
    const error = await rejection(inProcess().run({ action, tasks: lines(fileWith('a', '1\n{\n')) }));
    expect(error.partialResults.map(({ task }) => task)).to.eql(['1', '{']);
  });
});

describe('a job', () => {
  it('counts what came from its checkpoint, whose folder it creates', async () => {
    const [checkpoint, seen] = [`${tempFile()}/a/b/job.checkpoint`, []];
    for (const count of [3, 5])
      await inProcess().run({
        action: add5,
        tasks: range(count),
        checkpoint,
        onProgress: (progress) => (seen[count] = progress),
      });
    expect(seen[3]).to.include({ succeeded: 3, restored: 0 });
    expect(seen[5]).to.include({ succeeded: 5, restored: 3 });
  });

  it('has its name in its warnings', async () => {
    const warnings = watchWarnings();
    await inProcess().run({ name: 'prices', action: (net, vat = 0.2) => net * vat, tasks: [1, 2] });
    expect((await warnings()).map(({ message }) => message))
      .to.have.length(1)
      .and.match(/^In the run "prices": An action/);
  });
});

describe('createContext', () => {
  it('has the fields that a task gets, with those that are given', async () => {
    const [real] = await inProcess().run({ action: (_task, context) => Object.keys(context), tasks: [0] });
    const context = createContext({ shared: 1, attempt: 2, index: undefined });
    expect(Object.keys(context)).to.eql(real);
    expect(context).to.include({ index: 0, attempt: 2, workerId: 1, shared: 1, state: undefined });
    expect([context.signal.aborted, context.notify('hello')]).to.eql([false, undefined]);
    expect(() => createContext({ shard: 1 })).to.throw(TypeError, 'Did you mean "shared"');
  });
});
