import { deepStrictEqual } from 'node:assert';
import { inspect } from 'node:util';
import { expect } from 'chai';
import fc from 'fast-check';
import { ByteWriter } from '../../lib/codec/byte-writer.js';
import { readValue } from '../../lib/codec/read-value.js';
import { summarize } from '../../lib/codec/summary.js';
import { decodeThrown, encodeThrown } from '../../lib/codec/thrown.js';
import { encodeValue, writeValue } from '../../lib/codec/write-value.js';
import { afterSpec } from '../support/hooks.js';
import { clonable } from '../support/values.js';

const copy = (value) => readValue(encodeValue(value));
const copyThrown = (value) => decodeThrown(encodeThrown(value));

describe('the encoding of values', () => {
  it('agrees with structuredClone, wherever in a buffer a value starts', () => {
    const property = fc.property(fc.array(clonable, { maxLength: 4 }), (values) => {
      const out = new ByteWriter(16);
      const places = values.map((value) => {
        out.start = out.end;
        writeValue(out, value);
        return [out.bytes, out.start];
      });
      deepStrictEqual(
        places.map(([bytes, start]) => readValue(bytes, start)),
        values.map((value) => structuredClone(value)),
      );
    });
    fc.assert(property, { seed: 1, numRuns: 2000 });
  });

  it('mixes up no words that are nearly the same', () => {
    const word = fc.string({ unit: fc.constantFrom('\0', '\x01', 'a', '\xff'), maxLength: 30, size: 'max' });
    const property = fc.property(fc.array(word, { maxLength: 30, size: 'max' }), (words) => {
      const value = Object.fromEntries(words.map((key) => [key, key]));
      deepStrictEqual(copy(value), value);
    });
    fc.assert(property, { seed: 6, numRuns: 300 });
  });

  it('keeps objects apart whose keys are nearly the same, however many lists of keys there are', () => {
    const withKeys = (keys) => Object.fromEntries(keys.map((key, n) => [key, n]));
    const lists = Array.from({ length: 5000 }, (_, n) => [
      `k${n % 100}`,
      `k${n % 7}x`,
      n < 100 ? 'last' : `last${n}`,
    ]);
    const value = [...lists, ['last'], ['a', 'last'], ['a', 'last', 'b'], [], ...lists].map(withKeys);
    expect(JSON.stringify(copy(value)) === JSON.stringify(value)).to.equal(true);
  });

  it('keeps an object that is met twice as one', () => {
    const [object, buffer] = [{}, new ArrayBuffer(8)];
    const [a, b] = copy([object, object]);
    expect(a).to.equal(b);
    const [bytes, words] = copy([new Uint8Array(buffer), new Uint32Array(buffer)]);
    expect(bytes.buffer).to.equal(words.buffer);
  });

  it('sends just the bytes of a slice, and shares no memory with the message', () => {
    const encoded = encodeValue([new Float64Array(1e6).fill(2).subarray(3, 5), Buffer.from('abc')]);
    const flat = encodeValue(Buffer.from('abc'));
    expect(encoded.length).to.be.below(100);
    const [[slice, nested], buffer] = [readValue(encoded), readValue(flat)];
    encoded.fill(0);
    flat.fill(0);
    deepStrictEqual(
      [new Float64Array(slice.buffer), nested, buffer],
      [Float64Array.of(2, 2), Buffer.from('abc'), Buffer.from('abc')],
    );
  });

  it('gives a Buffer memory of its own, wherever it stands', () => {
    for (const length of [0, 3, 100_000]) {
      const buffer = Buffer.from(new Float32Array(length).fill(1.5).buffer);
      for (const copied of [copy(buffer), copy({ buffer }).buffer, copy(new Map([[1, buffer]])).get(1)]) {
        deepStrictEqual(copied, buffer);
        deepStrictEqual(new Float32Array(copied.buffer), new Float32Array(buffer.buffer));
      }
    }
  });

  it('lets a Buffer go on sharing its memory with a typed array over all of it', () => {
    const floats = new Float32Array(3);
    const [buffer, copied] = copy([Buffer.from(floats.buffer), floats]);
    expect(buffer.buffer).to.equal(copied.buffer);
  });

  it('refuses what structuredClone refuses, and then has written nothing', () => {
    for (const value of [
      () => {},
      Symbol(),
      new Proxy({}, {}),
      [new Proxy([], {})],
      new WeakMap(),
      { a: 1, b: Promise.resolve() },
    ]) {
      const out = new ByteWriter(16);
      expect(() => structuredClone(value)).to.throw();
      expect(() => writeValue(out, value)).to.throw(/could not be cloned/);
      expect(out.length).to.equal(0);
    }
  });
});

describe('the encoding of what is thrown', () => {
  it('shows the class of an error that sets no name, and leaves its name alone', () => {
    class QuotaError extends RangeError {}
    const error = copyThrown(new QuotaError('full'));
    expect(error).to.be.instanceOf(RangeError).and.include({ name: 'RangeError' });
    expect(inspect(error)).to.match(/^QuotaError\b.*: full\n/);
    expect(summarize(error)).to.equal('QuotaError: full');
  });

  it('keeps any value, on its own and as a field', () => {
    const property = fc.property(clonable, (value) => {
      deepStrictEqual(copyThrown(value), structuredClone(value));
      deepStrictEqual(copyThrown(Object.assign(new Error('x'), { value })).value, structuredClone(value));
    });
    fc.assert(property, { seed: 2, numRuns: 300 });
  });

  it('keeps a DOMException', () => {
    const error = copyThrown(new DOMException('too late', 'TimeoutError'));
    expect(error)
      .to.be.instanceOf(DOMException)
      .and.include({ name: 'TimeoutError', message: 'too late', code: 23 });
  });

  it('keeps a chain of causes that is long or circular', () => {
    const first = new Error('0');
    let last = first;
    // The specs' loader would take seconds to map so many stacks to their TypeScript.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    afterSpec(() => (Error.stackTraceLimit = stackTraceLimit));
    for (let depth = 1; depth <= 5000; depth++)
      last = Object.assign(new TypeError(String(depth), { cause: last }), { stack: `at ${depth}` });
    first.cause = last;
    const copied = copyThrown(last);
    let link = copied;
    const messages = [];
    for (; messages.length <= 5000; link = link.cause) messages.push(link.message);
    deepStrictEqual(
      messages,
      Array.from({ length: 5001 }, (_, n) => String(5000 - n)),
    );
    expect(link).to.equal(copied);
    expect(copied.stack).to.equal(last.stack);
  });

  it('drops only the fields that cannot travel', () => {
    const error = Object.assign(new Error('real'), { fn() {}, status: 404 });
    Object.defineProperty(error, 'trap', {
      enumerable: true,
      get: () => {
        throw new Error('getter');
      },
    });
    expect({ ...copyThrown(error), message: copyThrown(error).message }).to.eql({
      status: 404,
      message: 'real',
    });
    expect(copyThrown({ fn() {}, status: 404 })).to.eql({ status: 404 });
  });

  it('describes what cannot travel at all', () => {
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    expect(copyThrown(Symbol('odd'))).to.equal('Symbol(odd)');
    expect(copyThrown(proxy)).to.be.instanceOf(Error);
  });
});
