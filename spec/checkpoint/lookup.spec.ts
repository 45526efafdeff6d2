import { createHash } from 'node:crypto';
import fs, { appendFileSync, writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { exactFingerprint, fingerprint } from '../../lib/checkpoint/fingerprint.js';
import { KeyTable } from '../../lib/checkpoint/key-table.js';
import { encodeValue } from '../../lib/codec/write-value.js';
import { CheckpointError, SerializationError } from '../../lib/errors.js';
import { CheckpointDriver, float64s, recordOf, recordsIn, replaceInFs } from '../support/checkpoint.js';
import { range, rejection } from '../support/helpers.js';

describe('finding a result in a checkpoint', () => {
  let driver;
  const ran = async (...args) => (await driver.run(...args)).ran;
  const successes = () => recordsIn(driver.path).slice(2);
  const appendSuccess = (index, task, result) =>
    appendFileSync(driver.path, recordOf(Buffer.concat([float64s(index, fingerprint(task)), result])));

  async function expectedCount(request) {
    const checkpoint = await driver.open(request);
    await checkpoint.close();
    return checkpoint.expectedCount;
  }

  beforeEach(() => (driver = new CheckpointDriver()));

  for (const [how, key] of [
    ['by index', undefined],
    ['by key', (task) => JSON.stringify(task)],
  ]) {
    it(`gives each task its own result, small or large, ${how}`, async () => {
      const tasks = [0, { size: 1 }, 70, 5000, { size: 70_000 }, 3];
      const resultOf = (task) => 'abcdefg'.repeat(task.size ?? task);
      await driver.run(tasks, { key, resultOf });
      for (const isLazy of [false, true])
        expect(await driver.run(tasks, { key, isLazy })).to.eql({ results: tasks.map(resultOf), ran: [] });
      expect(driver.takeWarnings()).to.eql([]);
    });

    it(`takes results in any order, and runs a task again that has failed, ${how}`, async () => {
      const checkpoint = await driver.open({ key });
      for (const index of range(4)) checkpoint.restore(index, `task ${index}`);
      checkpoint.forget(1);
      for (const index of [3, 0, 2]) driver.save(checkpoint, index, `result ${index}`);
      await checkpoint.close();
      const tasks = range(4).map((index) => `task ${index}`);
      expect(await expectedCount({ key, items: tasks })).to.equal(3);
      expect((await driver.run(tasks, { key })).results).to.eql([
        'result 0',
        'task 1',
        'result 2',
        'result 3',
      ]);
    });
  }

  it('writes the head of a success as the format says', async () => {
    const object = { b: 1, a: 2 };
    await driver.run([7, object], { resultOf: () => true });
    expect(successes().map(({ payload }) => [...payload])).to.eql([
      [...float64s(0, fingerprint(7)), 3],
      [...float64s(1, fingerprint(object)), 255, ...float64s(exactFingerprint(object)), 3],
    ]);
    writeFileSync(driver.path, '');
    await driver.run(['é😀', 'a\ud800'], { key: String, resultOf: () => true });
    const hashOf = (text) => createHash('sha256').update(text).digest().subarray(0, 16);
    expect(successes().map(({ payload }) => [...payload])).to.eql(
      ['é😀', Buffer.from('\uffffa\ud800', 'utf16le')].map((text) => [...float64s(-2), ...hashOf(text), 3]),
    );
  });

  it('fails the run if a recorded result cannot be decoded, and names its task', async () => {
    await driver.run(['a']);
    appendSuccess(1, 'b', Buffer.of(99));
    const error = await rejection(driver.run(['a', 'b']));
    expect(error).to.be.instanceOf(SerializationError).and.include({ index: 1, task: 'b' });
    expect(error.cause.message).to.include('unknown tag');
  });

  describe('by index', () => {
    it('finds large results that lie far out of order, whichever of them are asked for', async () => {
      const [tasks, resultOf] = [range(12), (n) => String(n).padEnd(20_000)];
      for (const only of [[4, 9, 11], [0, 5, 10], [3], [1, 7, 8], [2, 6]])
        await driver.run(tasks, { only, resultOf });
      for (const only of [tasks, [2, 9], [11]])
        expect(await driver.run(tasks, { only })).to.eql({ results: only.map(resultOf), ran: [] });
    });

    for (const [where, padding, first] of [
      ['next to it', 0, 'later'],
      ['far from it', 70_000, 'later'],
      ['far from it, among higher indexes', 70_000, 0],
    ]) {
      it(`takes the later of two results for a task, ${where}`, async () => {
        await driver.run(range(3));
        appendSuccess(3, 3, encodeValue(' '.repeat(padding)));
        for (const index of first ? [0, 2] : [2]) appendSuccess(index, index, encodeValue('later'));
        expect((await driver.run(range(3))).results).to.eql([first, 1, 'later']);
      });
    }

    it('gives the event loop a turn while it opens a file of many results', async () => {
      await driver.run([0]);
      const record = recordOf(Buffer.concat([float64s(1, fingerprint(1)), encodeValue(1)]));
      appendFileSync(driver.path, Buffer.concat(Array(20_000).fill(record)));
      const { readSync } = fs;
      let hasTurned = false;
      replaceInFs('readSync', (...args) => (setImmediate(() => (hasTurned = true)), readSync(...args)));
      const checkpoint = await driver.open();
      const found = [hasTurned, checkpoint.expectedCount];
      await checkpoint.close();
      expect(found).to.eql([true, 20_001]);
    });

    it('refuses another list when it opens, but takes a shorter or a longer one', async () => {
      await driver.run(['a', 'b', 'c']);
      const error = await rejection(driver.open({ items: ['a', 'b', 'x'] }));
      expect(error).to.be.instanceOf(CheckpointError);
      expect(error.message).to.include('task 2 is different');
      expect([await ran(['a', 'b']), await ran(['a', 'b', 'c', 'd'])]).to.eql([[], [3]]);
    });

    for (const only of [[0, 1], [1]]) {
      it(`leaves the file as it was when a lazy source differs after ${only.length - 1} new results`, async () => {
        await driver.run(['a', 'b'], { only: [1] });
        appendFileSync(driver.path, 'torn');
        const before = driver.bytes;
        const error = await rejection(driver.run(['x', 'y'], { only, isLazy: true }));
        expect(error.message).to.include('task 1 is different');
        expect([driver.bytes, driver.errors]).to.eql([before, []]);
      });
    }

    it('saves no result that arrives after a lazy source was refused', async () => {
      await driver.run(['a', 'b'], { only: [1] });
      const [before, checkpoint] = [driver.bytes, await driver.open()];
      checkpoint.restore(0, 'x');
      expect(() => checkpoint.restore(1, 'y')).to.throw(CheckpointError);
      driver.save(checkpoint, 0, 'late');
      await checkpoint.close();
      expect(driver.bytes).to.eql(before);
    });

    it('does not trust the results of a lazy source that stopped before it could be compared', async () => {
      await driver.run(['a', 'b', 'c'], { only: [2] });
      await driver.run(['a', 'b', 'c'], { only: [0] });
      await driver.run(['a', 'x'], { isLazy: true });
      expect(await ran(['a', 'x', 'c'])).to.eql([]);
      expect(await driver.run(['a', 'b', 'c'])).to.eql({ results: ['a', 'b', 'c'], ran: [1] });
    });

    it('trusts the results of a list, and those of a lazy source once all before has been compared', async () => {
      const signs = () => successes().map(({ payload }) => Math.sign(payload.readDoubleLE(8)));
      await driver.run(range(6), { only: [0, 5], isLazy: true });
      await driver.run(range(6), { only: [1] });
      await driver.run(range(6), { only: [2], isLazy: true });
      const checkpoint = await driver.open();
      for (const index of [3, 5]) checkpoint.restore(index, index);
      driver.save(checkpoint, 3, 3);
      await checkpoint.close();
      expect(signs()).to.eql([1, 1, 1, -1, 1]);
    });

    it('does not wait to compare a lazy source with results that it does not trust', async () => {
      await driver.run(['a']);
      appendFileSync(driver.path, recordOf(Buffer.concat([float64s(9, -fingerprint('j')), Buffer.of(0)])));
      await driver.run(['a', 'b'], { isLazy: true });
      expect((await rejection(driver.open({ items: ['a', 'x'] }))).message).to.include('task 1 is different');
    });

    it('uses the result of an equal task whose keys are in another order, and warns', async () => {
      await driver.run([1, { a: 1, b: 2 }]);
      expect(await ran([1, { b: 2, a: 1 }])).to.eql([]);
      expect(driver.takeWarnings().join()).to.match(/^Task 1 has the content/);
    });
  });

  describe('by key', () => {
    const key = (task) => task;

    it('gives a result under the new index of its task, and expects only those that are wanted', async () => {
      await driver.run(['a', 'b', 'c'], { key, resultOf: (task) => task.toUpperCase() });
      expect([await expectedCount({ key, items: ['c', 'x'] }), await expectedCount({ key })]).to.eql([1, 0]);
      expect((await driver.run(['c', 'x', 'a'], { key })).results).to.eql(['C', 'x', 'A']);
    });

    it('calls `key` once for each task', async () => {
      const asked = [];
      await driver.run(['a', 'b'], { key: (task) => (asked.push(task), task) });
      expect(asked).to.eql(['a', 'b']);
    });

    it('refuses a key that is repeated or is no string: in a list when it opens, and otherwise when it comes', async () => {
      for (const [items, message] of [
        [['a', 'b', 'a'], /tasks 0 and 2 have the same key/],
        [['a', 7], /must give a string, but for task 1/],
      ]) {
        expect((await rejection(driver.open({ key, items }))).message).to.match(message);
        expect((await rejection(driver.run(items, { key, isLazy: true }))).message).to.match(message);
      }
    });
  });
});

describe('KeyTable', () => {
  const hashOf = (...words) => new DataView(Int32Array.from(words).buffer);

  it('keeps hashes apart that differ in one word, and that want the last slot, also after it has grown', () => {
    const table = new KeyTable();
    const similar = [hashOf(-1, 0, 0, 0), hashOf(-1, 1, 0, 0), hashOf(-1, 0, 1, 0), hashOf(-1, 0, 0, 1)];
    const hashes = [
      ...similar,
      hashOf(2 ** 20 - 1, 0, 0, 0),
      ...range(1100).map((n) => hashOf(3 * n, 0, 0, 0)),
    ];
    for (let round = 0; round < 2; round++)
      expect(hashes.every((hash, row) => table.rowOf(hash) === row)).to.equal(true);
  });

  it('keeps the hash, the position and the task of each of many keys', () => {
    const [table, hash, copy] = [new KeyTable(), hashOf(0, 1, 2, 3), hashOf(0, 0, 0, 0)];
    for (let n = 0; n < 17_000; n++) {
      hash.setInt32(0, n, true);
      const row = table.rowOf(hash);
      table.setPosition(row, 2 ** 40 + n);
      table.claim(row, n);
    }
    for (const row of [0, 1, 16_383, 16_384, 16_999]) {
      table.writeHash(row, copy, 0);
      const kept = [...new Int32Array(copy.buffer), table.positionOf(row), table.claim(row, 20_000)];
      expect(kept).to.eql([row, 1, 2, 3, 2 ** 40 + row, row]);
    }
  });
});
