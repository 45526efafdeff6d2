import { expect } from 'chai';
import fc from 'fast-check';
import { ByteWriter } from '../../lib/codec/byte-writer.js';
import { jsonLineWriter } from '../../lib/formats/json-bytes.js';
import { writingOf } from '../../lib/formats/partitioned.js';

const settings = { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 2000) };

/** Gives nothing if the value is left to `JSON.stringify`. The buffer has no more room than the writer asks for. */
function lineOf(value, write = jsonLineWriter()) {
  const out = new ByteWriter(1);
  out.reserve = (count) => (out.bytes = Buffer.alloc(3 + count));
  out.start = out.end = 3;
  if (write(out, value)) return out.written().toString('latin1');
  expect(out.length).to.equal(0);
}

const rightLineOf = (value) => Buffer.from(`${JSON.stringify(value)}\n`).toString('latin1');
const nested = (depth, value) => (depth === 0 ? value : [nested(depth - 1, value)]);
const textOf = (codes) =>
  fc.string({ unit: fc.constantFrom(...codes.map((code) => String.fromCharCode(code))), maxLength: 3 });

const plainText = textOf([0x20, 0x22, 0x2f, 0x5c, 0x7f, 0x80, 0x7ff, 0x800, 0x2028, 0xd7ff, 0xe000, 0xffff]);
const plainNumber = fc.oneof(
  fc.integer(),
  fc.nat(22).chain((power) => fc.constantFrom(10 ** power, 10 ** power - 1, -(10 ** power))),
  fc.tuple(fc.integer(), fc.nat(6)).map(([digits, places]) => digits / 10 ** places),
  fc.integer({ min: -1e15, max: 1e15 }).map((digits) => digits / 1e6),
  fc.constantFrom(-0, 1e-6, 0.100001, 999_999_999.999999, 1e9 + 0.5),
);
const plain = fc.oneof(
  plainText,
  plainNumber,
  fc.constantFrom(true, false, null, {}, [], { gone: undefined }),
);
const any = fc.oneof(
  plain,
  plain,
  fc.double({ noNaN: true, noDefaultInfinity: true }),
  fc.string({ unit: 'binary' }),
  fc.string({ minLength: 90, maxLength: 100 }),
  textOf([0, 0x0a, 0x1f, 0xd800, 0xdfff]),
);
const key = fc.oneof(plainText, fc.constantFrom('__proto__', 'constructor', '7', '0'));
const containerOf = (value, maxLength) =>
  fc.oneof(
    fc.array(value, { maxLength }),
    fc.array(fc.tuple(key, value), { maxLength }).map(Object.fromEntries),
  );

describe('JSON that is written straight into a buffer', () => {
  it("has JSON.stringify's bytes for all small and plain data", () => {
    const value = fc.oneof(plain, containerOf(fc.oneof(plain, containerOf(plain, 2)), 2));
    fc.assert(
      fc.property(value, (each) => void expect(lineOf(each)).to.equal(rightLineOf(each))),
      settings,
    );
  });

  it("has JSON.stringify's bytes or none, for any other data", () => {
    const value = fc.oneof(any, containerOf(fc.oneof(any, containerOf(any, 4)), 8));
    fc.assert(
      fc.property(value, (each) => void expect(lineOf(each)).to.be.oneOf([rightLineOf(each), undefined])),
      settings,
    );
  });

  it('gets the same tag under `partitioned` as text does, also if the buffer moves', () => {
    const output = { kind: 'partitioned', file: { kind: 'jsonLines' }, by: ['land', 'n'] };
    const formatter = writingOf(output).formatter(output, undefined, () => {});
    const records = [...Array(97).keys()].flatMap((length) =>
      ['de', '東/京', null].map((land) => ({ land, n: length % 2, text: 'x'.repeat(length) })),
    );
    const out = new ByteWriter(1);
    for (const record of records) expect(formatter.write(out, record)).to.equal(true);
    expect(out.written().toString()).to.equal(records.map((each) => `${formatter.format(each)}\n`).join(''));
    expect(out.written().toString()).to.include('99 land=de/n=').and.include('100 land=de/n=');
    expect(() => formatter.write(out, { n: 1 })).to.throw('it lacks the field "land"');
  });

  it('stays within the room that it has asked for', () => {
    const values = [250, 255, 256].map((depth) => nested(depth, '東'.repeat(96)));
    expect(values.map((value) => lineOf(value))).to.eql(values.map(rightLineOf));
    expect(lineOf(nested(257, 1))).to.equal(undefined);
  });

  it('leaves alone what has to be checked or asked for its JSON, and calls no `toJSON`', () => {
    const cycle = { a: [] };
    cycle.a.push(cycle);
    const toJSON = () => expect.fail('it was called');
    const unusual = [NaN, -Infinity, 1n, Symbol(), () => {}, new Map(), new Date(0), Array(1), [undefined]];
    unusual.push(cycle, '😀', Object(1), { toJSON }, Object.assign([1], { toJSON }));
    for (const value of unusual) expect([lineOf(value), lineOf({ value })]).to.eql([undefined, undefined]);
  });

  it('leaves out inherited fields', () => {
    Object.prototype.inherited = 1;
    let line;
    try {
      line = lineOf({ a: 1 });
    } finally {
      delete Object.prototype.inherited;
    }
    expect(line).to.equal('{"a":1}\n');
  });

  it('does not try the next records after an unusual one, but later ones again', () => {
    const write = jsonLineWriter();
    const lines = [NaN, ...Array(100).fill(1)].map((value) => lineOf(value, write));
    expect([lines[1], lines.at(-1)]).to.eql([undefined, '1\n']);
  });
});
