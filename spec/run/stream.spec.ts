import { createReadStream, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { PassThrough, Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { expect } from 'chai';
import { IndexSet, Reactor } from 'fork-reactor';
import { InProcessPool } from 'fork-reactor/testing';
import { add5, bytes, echo, logged, perform } from '../fixtures/actions.js';
import { collect, inbox, linesOf, range, rejection, tempFile, until, valuesOf } from '../support/helpers.js';
import { counting } from '../support/stepped-run.js';

const reactor = (options = {}) => new Reactor({ parallelism: 2, ...options });
const inProcess = () => new Reactor({ pool: new InProcessPool() });

/** Waits until the run has started all that it may, and its workers have nothing more to do. */
async function untilAtRest(running, source, busy = 0) {
  let [calm, seen] = [0, -1];
  await until(() => {
    calm = source.pulled === seen && running.statistics().busyWorkerCount === busy ? calm + 1 : 0;
    seen = source.pulled;
    return calm > 10;
  });
}

describe('stream', () => {
  it('reads readline, and works with Readable.from and pipeline', async () => {
    const file = tempFile();
    writeFileSync(file, range(3000).join('\n'));
    const tasks = createInterface({ input: createReadStream(file) });
    const outcomes = await pipeline(Readable.from(reactor().stream({ action: echo, tasks })), (source) =>
      collect(source),
    );
    expect(valuesOf(outcomes)).to.eql(range(3000).map(String));
  });

  it('gives the successes before a failure, and then throws it', async () => {
    const read = [];
    const error = await rejection(
      collect(reactor({ parallelism: 1 }).stream({ action: add5, tasks: [1, 2, 'x', 4] }), read),
    );
    expect([valuesOf(read), error.index]).to.eql([[6, 7], 2]);
  });

  it('never keeps a source that trickles waiting for a full batch', async () => {
    const read = inbox();
    async function* tasks() {
      yield* range(5000);
      for (let index = 5000; index < 5005; index++) {
        await read.count(index);
        yield index;
      }
    }
    for await (const { value } of reactor().stream({ action: echo, tasks: tasks() })) read.add(value);
    expect(read.items).to.eql(range(5005));
  });

  it('stops pulling while one slow task holds back ordered output', async () => {
    const [running, gate] = [reactor(), tempFile()];
    const source = counting((index) => (index === 0 ? [['gate', gate]] : []));
    const outcomes = running.stream({ action: perform, tasks: source.tasks });
    const first = outcomes.next();
    await untilAtRest(running, source, 1);
    expect(source.pulled).to.be.within(1000, 2 * 6000);
    writeFileSync(gate, '');
    expect((await first).value.index).to.equal(0);
    await outcomes.return();
  });

  it('bounds the look-ahead by the bytes of results, also when they suddenly grow', async () => {
    const running = reactor();
    const source = counting((index) => (index < 10_000 ? 0 : 1e6));
    let done = 0;
    const outcomes = running.stream({
      action: bytes,
      tasks: source.tasks,
      onProgress: ({ succeeded }) => (done = succeeded),
    });
    for (let read = 0; read < 10_100; read++) expect((await outcomes.next()).value.index).to.equal(read);
    await untilAtRest(running, source);
    await outcomes.return();
    // 16 MiB, and 4 MiB more for each of two batches.
    expect(done).to.be.at.most(10_100 + 17 + 2 * 5);
  });

  it('does not hang on break when the source has gone quiet with a pull pending', async () => {
    async function* quiet() {
      yield 1;
      await new Promise(() => {});
    }
    const stream = new PassThrough({ objectMode: true });
    stream.write(1);
    for (const tasks of [quiet(), stream]) {
      for await (const { value } of inProcess().stream({ action: add5, tasks })) {
        expect(value).to.equal(6);
        break;
      }
    }
    expect(stream.destroyed).to.equal(true);
  });

  it('throws on break what the source throws on closing', async () => {
    const tasks = {
      [Symbol.iterator]: () => ({ next: () => ({ value: 1 }), return: () => Promise.reject('cannot close') }),
    };
    const outcomes = inProcess().stream({ action: echo, tasks });
    await outcomes.next();
    expect(await rejection(outcomes.return())).to.equal('cannot close');
  });

  it('answers a pending read when the reader leaves', async () => {
    const outcomes = reactor().stream({ action: perform, tasks: [['aborted']] });
    const steps = await Promise.all([outcomes.next(), outcomes.return()]);
    expect(steps.map(({ done }) => done)).to.eql([true, true]);
  });

  it('throws an abort before outcomes that are still unread', async () => {
    const controller = new AbortController();
    const outcomes = inProcess().stream({ action: echo, tasks: range(10), signal: controller.signal });
    await outcomes.next();
    controller.abort('enough');
    expect(await rejection(outcomes.next())).to.equal('enough');
  });

  it('ends with the error of a source that throws, after the tasks that it gave', async () => {
    const mistake = new Error('bad input');
    function* failing() {
      yield* [1, 2];
      throw mistake;
    }
    const read = [];
    expect(await rejection(collect(inProcess().stream({ action: add5, tasks: failing() }), read))).to.equal(
      mistake,
    );
    expect(valuesOf(read)).to.eql([6, 7]);
    expect(await rejection(inProcess().run({ action: add5, tasks: Readable.from(failing()) }))).to.equal(
      mistake,
    );
  });
});

describe('retries', () => {
  it('doubles the delay, and holds no worker meanwhile', async () => {
    const times = [];
    const tasks = [['say', ['fail', 2]], []];
    const job = { action: perform, tasks, ordered: false, onMessage: () => times.push(performance.now()) };
    const outcomes = await collect(reactor({ parallelism: 1, retries: 2, retryDelayMs: 150 }).stream(job));
    expect(outcomes.map(({ index }) => index)).to.eql([1, 0]);
    // Timers count whole milliseconds from the start of the event loop's turn.
    expect(times[1] - times[0]).to.be.above(140);
    expect(times[2] - times[1]).to.be.above(290);
  });

  it('ends the wait on an abort', async () => {
    const controller = new AbortController();
    const job = {
      action: perform,
      tasks: [['fail'], ['say']],
      signal: controller.signal,
      onMessage: () => controller.abort('now'),
    };
    expect(await rejection(reactor({ parallelism: 1, retries: 1, retryDelayMs: 1e10 }).run(job))).to.equal(
      'now',
    );
  });

  it('runs each of many failing tasks exactly as often as asked', async () => {
    const shared = {
      log: tempFile(),
      special: Object.fromEntries(range(1000).map((n) => [3 * n, [['fail', 1]]])),
    };
    expect(
      await reactor({ retries: 1, retryDelayMs: 0 }).run({ action: logged, tasks: range(3000), shared }),
    ).to.eql(range(3000));
    expect(linesOf(shared.log)).to.have.length(4000);
  });
});

describe('only', () => {
  const indexesOf = async (only, tasks = range(8)) =>
    (await inProcess().runSettled({ action: echo, tasks, only })).map(({ index, task, value }) =>
      index === task ? value : NaN,
    );

  it('takes an IndexSet, its text or numbers', async () => {
    for (const only of [IndexSet.parse('1,6:*'), '1, 6:99', [7, 1, 6, 6], '1,6,*'])
      expect(await indexesOf(only)).to.eql([1, 6, 7]);
  });

  it('reads n:* as from n to the end', async () => {
    expect(await indexesOf('20:*')).to.eql([]);
    expect(await indexesOf('6:*', range(8).values())).to.eql([6, 7]);
  });

  it('can be aborted while it skips the tasks of an async source', async () => {
    const tasks = (async function* () {
      for (;;) yield 0;
    })();
    const signal = AbortSignal.timeout(50);
    expect(await rejection(inProcess().runSettled({ action: echo, tasks, only: [1e15], signal }))).to.equal(
      signal.reason,
    );
  });

  it('stops pulling an endless source after the last selected task', async () => {
    const source = counting((index) => index);
    expect(await indexesOf('2,100000', source.tasks)).to.eql([2, 100_000]);
    expect(source).to.include({ pulled: 100_001, isClosed: true });
  });
});
