import { expect } from 'chai';
import fc from 'fast-check';
import { TaskQueue } from '../../lib/executor/task-queue.js';
import { decodeBatch, encodeBatch } from '../../lib/protocol/batch.js';
import { eachTaskOf, sizeOf, valueOf } from '../../lib/protocol/tasks.js';
import { rangeOf } from '../support/tasks.js';

const describeAll = (ranges) =>
  [...eachTaskOf(ranges)].map((task) => ({
    position: task.position,
    index: task.index,
    value: valueOf(task),
    size: sizeOf(task),
  }));
const bytesOf = (ranges) => Buffer.concat(encodeBatch({ ranges, columns: '' }));
const withoutPositions = (ranges) => describeAll(ranges).map((task) => ({ ...task, position: 0 }));

/** Their indexes have gaps, as with `only`, and pass 32 bits. */
function encodeGroups(groups) {
  let position = 0;
  return groups.map((values, place) => {
    position += values.length;
    const first = position - values.length;
    return rangeOf(values, 2 ** 32 - 20 + first + 3 * place, first);
  });
}

describe('the queue of tasks', () => {
  it('behaves as a sorted list of them, however its groups are cut and given back', () => {
    const step = fc.oneof(
      fc.record({ take: fc.nat(12), maxBytes: fc.nat(300) }),
      fc.record({ takeAfter: fc.nat(12) }),
      fc.constantFrom({ shift: true }, { giveBack: true }),
    );
    const groups = fc.array(fc.array(fc.string({ maxLength: 60 })));
    const property = fc.property(groups, fc.array(step, { size: 'medium' }), (groups, steps) => {
      const encoded = encodeGroups(groups);
      const all = describeAll(encoded);
      expect(all.map(({ value }) => value)).to.eql(groups.flat());
      const queue = new TaskQueue().add(encoded);
      let list = [...all];
      const away = [];
      const note = (taken, expected) => {
        expect(describeAll(taken)).to.eql(expected);
        expect(withoutPositions(decodeBatch(bytesOf(taken)).ranges)).to.eql(withoutPositions(taken));
        away.push(taken);
      };
      for (const step of steps) {
        if ('take' in step) {
          let bytes = 0;
          const fitting = list.filter(({ size }) => (bytes += size) <= step.maxBytes).length;
          note(queue.take(step.take, step.maxBytes), list.splice(0, Math.min(step.take, fitting || 1)));
        } else if ('takeAfter' in step) {
          note(queue.takeAfter(step.takeAfter), list.splice(step.takeAfter));
        } else if (step.shift && list.length > 0) {
          note([queue.shift(1)], list.splice(0, 1));
        } else if (away.length > 0) {
          const back = away.shift();
          queue.add(back);
          list = [...list, ...describeAll(back)].sort((a, b) => a.position - b.position);
        }
        expect([queue.length, queue.first?.index]).to.eql([list.length, list[0]?.index]);
      }
      expect(describeAll(queue.take(Infinity))).to.eql(list);
      expect(describeAll(encoded)).to.eql(all);
    });
    fc.assert(property, { seed: 5, numRuns: 500 });
  });

  it('keeps as many tasks as it is asked to, also where a retry follows a first attempt', () => {
    const ranges = [0, 1, 2, 3].map((n) => ({ ...rangeOf([n], n, n), attempt: 1 + (n % 2) }));
    const queue = new TaskQueue().add(ranges);
    expect([queue.takeAfter(3).map(({ index }) => index), queue.length]).to.eql([[3], 3]);
  });

  it('gives a batch the records of several files, and a retry only if it begins with one', () => {
    const countOf = (...fields) => {
      const ranges = fields.map(([attempt, file = 'a'], n) => {
        const tasks = rangeOf([n], n, n);
        return { ...tasks, attempt, block: { ...tasks.block, file, layout: { kind: file } } };
      });
      return new TaskQueue().add(ranges).take(9).length;
    };
    expect([countOf([1], [1], [1, 'other']), countOf([1], [2]), countOf([2], [1], [3])]).to.eql([3, 1, 3]);
  });

  it('offers no task while its first lies past the position at which it is held', () => {
    const queue = new TaskQueue().add([rangeOf([0, 0], 5, 5)]);
    expect([4, 4, 5].map((position) => [queue.holdAfter(position), queue.available])).to.eql([
      [true, 0],
      [false, 0],
      [true, 2],
    ]);
  });

  it('refuses tasks that are cut short', () => {
    const bytes = bytesOf(encodeGroups([['first', 'second']]));
    for (const cut of [1, bytes.length - 1])
      expect(() => decodeBatch(bytes.subarray(0, cut))).to.throw(RangeError);
  });
});
