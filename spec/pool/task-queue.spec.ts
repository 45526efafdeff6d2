import { expect } from 'chai';
import fc from 'fast-check';
import { TaskQueue } from '../../lib/pool/task-queue.js';
import { ByteWriter } from '../../lib/protocol/byte-writer.js';
import { recordsOf, spanOf, ticketsOf } from '../../lib/protocol/span.js';
import { valueOf, writeTask } from '../../lib/protocol/tasks.js';

// Sparse, as with `only`, and past 32 bits.
const indexAt = (position) => 2 ** 32 - 20 + 3 * position;
const describeAll = (spans) =>
  [...ticketsOf(spans)].map((ticket) => ({
    position: ticket.position,
    index: ticket.index,
    notes: ticket.notes,
    value: valueOf(ticket),
    size: ticket.end - ticket.start,
  }));

function spansOf(groups) {
  let position = 0;
  return groups.map((values, notes) => {
    const out = new ByteWriter(4096);
    const first = position;
    for (const value of values) writeTask(out, indexAt(position++), value);
    return { ...spanOf(out.bytes.subarray(0, out.end)), position: first, notes };
  });
}

describe('the queue of tasks', () => {
  it('behaves as a sorted list of them, however its spans are cut and given back', () => {
    const step = fc.oneof(
      fc.record({ take: fc.nat(12), maxBytes: fc.nat(300) }),
      fc.record({ takeAfter: fc.nat(12) }),
      fc.constantFrom({ shift: true }, { giveBack: true }),
    );
    const groups = fc.array(fc.array(fc.string({ maxLength: 60 })));
    const property = fc.property(groups, fc.array(step, { size: 'medium' }), (groups, steps) => {
      const spans = spansOf(groups);
      const all = describeAll(spans);
      expect(all.map(({ value }) => value)).to.eql(groups.flat());
      const queue = new TaskQueue().add(spans);
      let list = [...all];
      const away = [];
      const note = (taken, expected) => {
        expect(describeAll(taken)).to.eql(expected);
        expect(spanOf(Buffer.concat(recordsOf(taken))).count).to.equal(expected.length);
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
      expect(describeAll(spans)).to.eql(all);
    });
    fc.assert(property, { seed: 5, numRuns: 500 });
  });

  it('refuses records that are cut short', () => {
    const [{ bytes }] = spansOf([['first', 'second']]);
    for (const cut of [1, bytes.length - 1])
      expect(() => spanOf(bytes.subarray(0, cut))).to.throw(RangeError);
  });
});
