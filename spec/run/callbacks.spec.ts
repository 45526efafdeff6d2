import { expect } from 'chai';
import { encodeValue } from '../../lib/codec/write-value.js';
import { range, rejection } from '../support/helpers.js';
import { deferred, isPending, stepRun } from '../support/stepped-run.js';

const carryOn = { stopOnError: false };
const FROM = { index: 0, stream: 'stdout', workerId: 1 };
const notify = (session, index, message) => session.listener.notified(session.waiting.get(index), message);

describe("a job's callbacks", () => {
  const PROVOCATIONS = {
    onTaskError: ({ session }) => session.fail(0),
    onMessage: ({ session }) => notify(session, 0, encodeValue('hello')),
    onProgress: ({ clock }) => clock.advance(100),
    onOutput: ({ session }) => session.spec.onOutput('text', FROM),
  };
  for (const [name, provoke] of Object.entries(PROVOCATIONS)) {
    it(`end the run when ${name} throws or rejects, with its first error`, async () => {
      for (const fail of [expect.fail, async (message) => expect.fail(message)]) {
        let count = 0;
        const stepped = stepRun({ tasks: range(2), [name]: () => fail(`call ${++count}`) }, carryOn);
        provoke(stepped);
        expect((await rejection(stepped.ended)).message).to.equal('call 1');
      }
    });

    it(`may leave out ${name}`, async () => {
      const stepped = stepRun({ tasks: range(2) }, carryOn);
      if (name !== 'onOutput') provoke(stepped);
      expect((await stepped.drain())[1]).to.equal(1);
    });
  }

  it('get messages with their index, and last failures', async () => {
    const seen = [];
    const job = {
      onMessage: (...args) => seen.push(args),
      onTaskError: (error) => seen.push(error.attempts),
    };
    const { session, clock } = stepRun({ tasks: range(2), ...job }, { retries: 1 });
    notify(session, 1, encodeValue({ a: 1 }));
    session.fail(1);
    clock.advance(100);
    session.fail(1);
    expect(seen).to.eql([[{ a: 1 }, 1], 2]);
  });

  it('end the run if a message cannot be decoded', async () => {
    const { session, ended } = stepRun({ tasks: range(2), onMessage: expect.fail });
    notify(session, 1, Buffer.of(255));
    expect(await rejection(ended))
      .to.include({ name: 'SerializationError', index: 1 })
      .and.have.property('cause');
  });

  it('hear only of output and the last progress once the run has failed', async () => {
    const seen = [];
    const job = Object.fromEntries(Object.keys(PROVOCATIONS).map((name) => [name, () => seen.push(name)]));
    const stepped = stepRun({ tasks: range(2), ...job });
    stepped.run.stop('enough');
    for (const provoke of Object.values(PROVOCATIONS).reverse()) provoke(stepped);
    await rejection(stepped.ended);
    expect(seen).to.eql(['onOutput', 'onProgress']);
  });

  it('get the progress ten times a second, and once at the end', async () => {
    const seen = [];
    const stepped = stepRun({ tasks: range(2), onProgress: ({ succeeded }) => seen.push(succeeded) });
    stepped.clock.advance(199);
    stepped.session.finish(0);
    stepped.clock.advance(1);
    await stepped.drain();
    stepped.clock.advance(1000);
    expect(seen).to.eql([0, 1, 2]);
  });

  it('are all waited for, and one that rejects after the last task fails the run', async () => {
    for (const rejects of [false, true]) {
      const promises = [deferred(), deferred()];
      const { session, ended } = stepRun(
        { tasks: range(2), onTaskError: ({ index }) => promises[index] },
        carryOn,
      );
      session.fail(0);
      session.fail(1);
      for (const end of [promises[1].resolve, rejects ? promises[0].reject : promises[0].resolve]) {
        expect(await isPending(ended)).to.equal(true);
        end('late');
      }
      expect(await ended.catch((reason) => reason)).to.equal(rejects ? 'late' : undefined);
    }
  });

  it('are not waited for once the signal aborts', async () => {
    const controller = new AbortController();
    const { ended } = stepRun({ tasks: [], onProgress: deferred, signal: controller.signal });
    expect(await isPending(ended)).to.equal(true);
    controller.abort('enough');
    expect(await isPending(ended)).to.equal(false);
    expect(await rejection(ended)).to.equal('enough');
  });

  describe('with an onOutput that is slow', () => {
    const text = 'x'.repeat(2 ** 20);
    function flooded() {
      const reads = [];
      const stepped = stepRun({ tasks: [0], onOutput: () => reads[reads.push(deferred()) - 1] });
      const print = () => stepped.session.spec.onOutput(text, FROM);
      return { ...stepped, reads, print, holds: range(16).map(print) };
    }

    it('hold the output back at 16 MiB, until half of that is read', async () => {
      const { holds, reads, print } = flooded();
      expect(holds.findIndex(Boolean)).to.equal(15);
      for (const read of reads.slice(0, 8)) read.resolve();
      expect(await isPending(holds[15])).to.equal(true);
      reads[8].resolve();
      expect([await isPending(holds[15]), print()]).to.eql([false, undefined]);
    });

    it('hold nothing back once the run has failed', async () => {
      const { holds, run, print } = flooded();
      run.stop('enough');
      expect([await isPending(holds[15]), print()]).to.eql([false, undefined]);
    });
  });
});
