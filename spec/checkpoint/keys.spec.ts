import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { CheckpointError, Reactor } from 'fork-reactor';
import { InProcessPool } from 'fork-reactor/testing';
import { echo, logged } from '../fixtures/actions.js';
import { jsonOf, linesOf, range, rejection, script, tempFile } from '../support/helpers.js';

describe('a checkpoint with keys', () => {
  let checkpoint, shared, reactor;
  const run = (job) => reactor.run({ action: logged, shared, checkpoint, key: String, ...job });

  beforeEach(() => {
    [checkpoint, shared, reactor] = [
      tempFile(),
      { log: tempFile() },
      new Reactor({ pool: new InProcessPool() }),
    ];
  });

  it('finds each of many results, in any order, and keeps those that a run does not use', async () => {
    const tasks = range(3000);
    await run({ tasks });
    const shuffled = tasks.map((n) => (n * 7919) % 3000);
    expect(await run({ tasks: [3000, 5] })).to.eql([3000, 5]);
    expect(await run({ tasks: shuffled.values() })).to.eql(shuffled);
    expect(linesOf(shared.log)).to.have.length(3001);
  });

  it('keeps apart keys that differ only in half a surrogate pair', async () => {
    const tasks = ['\ud800', '\ud801', '\ufffd', ''];
    await run({ tasks });
    expect(await run({ tasks: tasks.toReversed() })).to.eql(tasks.toReversed());
  });

  it('refuses two tasks with one key, and for a list before any runs', async () => {
    for (const tasks of [[1, 2, 3, '2'], [1, 2, 3, '2'].values()]) {
      const error = await rejection(run({ tasks }));
      expect(error).to.be.instanceOf(CheckpointError);
      expect(error.message).to.include("tasks 1 and 3 have the same key, '2'");
      if (Array.isArray(tasks)) expect(linesOf(shared.log)).to.eql([]);
    }
  });

  for (const [first, second, message] of [
    [String, undefined, /made with "key"/],
    [undefined, String, /made without "key"/],
  ]) {
    it(`refuses a file that was ${message}`, async () => {
      await run({ tasks: [1], key: first });
      const before = readFileSync(checkpoint);
      const error = await rejection(run({ tasks: [1], key: second }));
      expect(error).to.be.instanceOf(CheckpointError);
      expect([message.test(error.message), readFileSync(checkpoint)]).to.eql([true, before]);
    });
  }

  it('refuses a key that is no string, or has no checkpoint, and passes on what `key` throws', async () => {
    const mistake = new Error('no name');
    for (const source of [() => [7], () => [7].values()]) {
      expect(String(await rejection(run({ tasks: source(), key: (n) => n })))).to.match(
        /^TypeError: "key" must give a string.*task 0 it gave 7/,
      );
      const key = () => {
        throw mistake;
      };
      expect(await rejection(run({ tasks: source(), key }))).to.equal(mistake);
    }
    expect((await rejection(reactor.run({ action: echo, tasks: [], key: String }))).message).to.match(
      /"key".*needs "checkpoint"/,
    );
  });

  it('holds at most 64 bytes a key', async () => {
    const count = 2 ** 17 + 1;
    const code = `function* tasks() { for (let n = 0; n < ${count}; n++) yield n; }
      const used = async () => {
        for (let i = 0; i < 3; i++) await new Promise((resolve) => setImmediate(resolve, gc()));
        return process.memoryUsage().heapUsed + process.memoryUsage().arrayBuffers;
      };
      async function atEnd(key, checkpoint) {
        const outcomes = new Reactor({ parallelism: 1 }).stream({ action: actions.echo, tasks: tasks(), checkpoint, key });
        for await (const { index } of outcomes) if (index === ${count - 1}) return await used();
      }
      const without = await atEnd(undefined, '${tempFile()}');
      console.log((await atEnd(String, '${checkpoint}')) - without);`;
    expect((await jsonOf(script(code, { flags: ['--expose-gc'] }))) / count).to.be.within(32, 64);
  });
});
