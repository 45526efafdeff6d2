import { expect } from 'chai';
import fc from 'fast-check';
import { ByteWriter } from '../../lib/codec/byte-writer.js';
import { TaskQueue } from '../../lib/executor/task-queue.js';
import { bytesOf, parseTasks, eachTaskOf } from '../../lib/protocol/tasks.js';
import { valueOf, writeTask } from '../../lib/protocol/tasks.js';

// Sparse, as with `only`, and past 32 bits.
const indexAt = (position) => 2 ** 32 - 20 + 3 * position;
const describeAll = (groups) =>
  [...eachTaskOf(groups)].map((task) => ({
    position: task.position,
    index: task.index,
    value: valueOf(task),
    size: task.end - task.start,
  }));

function encodeGroups(groups) {
  let position = 0;
  return groups.map((values) => {
    const out = new ByteWriter(4096);
    const first = position;
    for (const value of values) writeTask(out, indexAt(position++), value);
    return { ...parseTasks(out.bytes.subarray(0, out.end)), position: first };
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
        expect(parseTasks(Buffer.concat(bytesOf(taken))).count).to.equal(expected.length);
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
          expect(queue.shift(list[0].index + 1)).to.equal(undefined);
          note([queue.shift(list[0].index)], list.splice(0, 1));
        } else if (away.length > 0) {
          const back = away.shift();
          queue.add(back);
          list = [...list, ...describeAll(back)].sort((a, b) => a.position - b.position);
        }
        expect([queue.length, queue.first?.index]).to.eql([
          list.length,
          list[0] && indexAt(list[0].position),
        ]);
      }
      expect(describeAll(queue.take(Infinity))).to.eql(list);
      expect(describeAll(encoded)).to.eql(all);
    });
    fc.assert(property, { seed: 5, numRuns: 500 });
  });

  it('refuses tasks that are cut short', () => {
    const [{ bytes }] = encodeGroups([['first', 'second']]);
    for (const cut of [1, bytes.length - 1])
      expect(() => parseTasks(bytes.subarray(0, cut))).to.throw(RangeError);
  });
});
