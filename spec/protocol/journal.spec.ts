import { expect } from 'chai';
import fc from 'fast-check';
import { readValue } from '../../lib/codec/read-value.js';
import { JOURNAL_BYTES } from '../../lib/protocol/entries.js';
import { FRAME_HEADER } from '../../lib/protocol/frames.js';
import { ReportReader } from '../../lib/protocol/report-reader.js';
import { ReportWriter } from '../../lib/protocol/report-writer.js';

/** A writer and a reader, with the channel and the journal between them in memory. */
function connect({ journal = 'written' } = {}) {
  const ends = { journal: Buffer.alloc(JOURNAL_BYTES), channel: Buffer.alloc(0), heard: [] };
  const writer = new ReportWriter({
    send: (frame) => (ends.channel = Buffer.concat([ends.channel, frame])),
    journal: (bytes, start, end) => journal === 'written' && bytes.copy(ends.journal, start, start, end) > 0,
  });
  if (journal === 'mapped') writer.buildFramesIn(ends.journal);
  const listener = {
    started: () => ends.heard.push('start'),
    succeeded: (index, bytes, start) => ends.heard.push([index, readValue(bytes, start)]),
    reported: ({ type }) => ends.heard.push(type),
  };
  const reader = new ReportReader(listener);
  const receive = (count = Infinity) => {
    reader.frames.push(ends.channel.subarray(0, count));
    ends.channel = ends.channel.subarray(count);
  };
  const peek = (journal = ends.journal) => reader.readJournal(journal);
  return { ends, writer, receive, peek };
}

describe('the journal', () => {
  it('gives every entry once and in order, however writing, sending and peeking interleave', () => {
    const step = fc.oneof(
      fc.record({ write: fc.oneof(fc.nat(40), fc.constantFrom(15_000, 20_000, JOURNAL_BYTES)) }),
      fc.record({ refuse: fc.nat(20_000) }),
      fc.record({ receive: fc.nat(30_000) }),
      fc.constantFrom({ send: true }, { peek: true }),
    );
    const property = fc.property(
      fc.array(step, { maxLength: 80, size: 'max' }),
      fc.record({ journal: fc.constantFrom('written', 'mapped', 'none') }),
      (steps, setup) => {
        const { ends, writer, receive, peek } = connect(setup);
        const said = [];
        steps.forEach((step, index) => {
          if ('write' in step) {
            writer.stageResult(index, 'x'.repeat(step.write));
            writer.commit(true);
            said.push([index, 'x'.repeat(step.write)], 'start');
          } else if ('refuse' in step) {
            expect(() => writer.stageResult(index, ['x'.repeat(step.refuse), () => {}])).to.throw();
          } else if (step.send) {
            writer.send({ type: 'yielded' });
            said.push('yielded');
          } else if (step.peek) peek();
          else receive(step.receive);
        });
        // As after a death.
        receive();
        peek();
        expect(ends.heard).to.eql(said);
      },
    );
    fc.assert(property, { seed: 3, numRuns: 300 });
  });

  for (const journal of ['written', 'mapped'])
    it(`shows a result once it is committed and no sooner, when ${journal}`, () => {
      const { ends, writer, peek } = connect({ journal });
      writer.stageResult(0, 'done');
      peek();
      expect(ends.heard).to.eql([]);
      writer.commit(true);
      peek();
      expect(ends.heard).to.eql([[0, 'done'], 'start']);
      expect(ends.channel).to.have.length(0);
    });

  for (const setup of [{}, { journal: 'mapped' }])
    it(`hands over each buffer in memory that nothing else uses, with ${JSON.stringify(setup)}`, () => {
      const { ends, writer, receive } = connect(setup);
      const values = [7, Buffer.alloc(300_001, 1), Buffer.alloc(300_001, 2), Buffer.from('small')];
      values.forEach((value, index) => {
        writer.stageResult(index, value);
        writer.commit(false);
      });
      writer.send({ type: 'yielded' });
      receive();
      expect(ends.heard).to.eql([...values.entries(), 'yielded']);
      for (const [, buffer] of ends.heard.slice(1, -1))
        expect(buffer.buffer.byteLength).to.equal(buffer.length);
    });

  it('gives just the whole entries when it is cut at any byte, whatever an earlier batch left behind', () => {
    const property = fc.property(
      fc.array(fc.oneof(fc.integer(), fc.string()), { minLength: 1, maxLength: 6 }),
      (values) => {
        const write = ({ ends, writer }) =>
          values.map((value, index) => {
            writer.stageResult(index, value);
            writer.commit(false);
            return Buffer.from(ends.journal.subarray(0, 256));
          });
        for (let cut = 0; cut <= 256; cut++) {
          const link = connect();
          // The same values again, so that what is left behind looks as right as it can.
          const stale = write(link).at(-1);
          link.writer.send({ type: 'yielded' });
          link.receive();
          link.ends.heard.length = 0;
          const fresh = write(link).at(-1);
          const torn = Buffer.concat([
            fresh.subarray(0, cut),
            cut % 2 ? stale.subarray(cut) : Buffer.alloc(0),
          ]);
          link.peek(torn);
          let whole = 0;
          for (let at = FRAME_HEADER; whole < values.length; whole++) {
            at += fresh.readUInt32LE(at);
            if (!torn.subarray(0, at).equals(fresh.subarray(0, at))) break;
          }
          expect(link.ends.heard).to.eql(values.slice(0, whole).map((value, index) => [index, value]));
        }
      },
    );
    fc.assert(property, { seed: 4, numRuns: 15 });
  });
});
