import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { eachTaskOf, valueOf } from '../../lib/protocol/tasks.js';
import { ValueSource } from '../../lib/run/source/value-source.js';
import { range } from '../support/helpers.js';

describe('the memory of encoded tasks', () => {
  for (const size of [10, 20_000, 300_000]) {
    it(`is used again, but never under a task that has no outcome, at ${size} bytes each`, () => {
      const cursor = { index: -1, next: () => Buffer.alloc(size, ++cursor.index) };
      const source = new ValueSource(cursor, false, () => undefined);
      const [kept, slabs, memories] = [[], new Set(), new Set()];
      const step = Math.ceil(30_000 / size);
      for (let round = 0; round < 60; round++) {
        const ranges = [];
        const end = cursor.index + step;
        source.pull({ wantsMore: () => cursor.index < end, take: (tasks) => ranges.push(tasks) });
        for (const task of eachTaskOf(ranges)) {
          slabs.add(task.block.bytes);
          memories.add(task.block.bytes.buffer);
          if (task.index === end && round % 20 === 0) kept.push(task);
          else source.release(task);
        }
      }
      expect(kept.map((task) => valueOf(task).equals(Buffer.alloc(size, task.index)))).to.eql([
        true,
        true,
        true,
      ]);
      expect(memories.size).to.be.below(slabs.size / 3);
    });
  }

  it('still holds a large task for its retry and its outcome', async () => {
    const tasks = range(60).map((n) => Buffer.alloc(200_000, n));
    const action = (bytes, { index, attempt }) => {
      if (index % 7 === 0 && attempt === 1) throw new Error('again');
      return bytes;
    };
    const outcomes = await new Reactor({ parallelism: 2, retries: 1 }).runSettled({
      action,
      tasks: tasks.values(),
    });
    expect(outcomes.filter(({ task, value }, n) => !task.equals(tasks[n]) || !value.equals(tasks[n]))).to.eql(
      [],
    );
  });
});
