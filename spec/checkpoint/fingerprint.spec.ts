import { expect } from 'chai';
import fc from 'fast-check';
import { registerClass } from 'fork-reactor';
import { exactFingerprint, fingerprint } from '../../lib/checkpoint/fingerprint.js';
import { readValue } from '../../lib/codec/read-value.js';
import { encodeValue } from '../../lib/codec/write-value.js';
import { Point } from '../fixtures/actions.js';
import * as stored from '../fixtures/stored.js';
import { range } from '../support/helpers.js';
import { clonable } from '../support/values.js';

describe('fingerprint', () => {
  it('is the same for a value and its clone', () => {
    fc.assert(
      fc.property(clonable, (value) => fingerprint(value) === fingerprint(structuredClone(value))),
      { seed: 7, numRuns: 500 },
    );
  });

  it('does not depend on the order of keys, or on whether equal parts are one object', () => {
    const part = { x: 1 };
    expect(fingerprint({ a: part, b: part })).to.equal(fingerprint({ b: { x: 1 }, a: { x: 1 } }));
  });

  it('tells apart values that are nearly the same', () => {
    const near = [
      '7',
      7n,
      -0,
      'null',
      [],
      {},
      [undefined],
      Array(1),
      [[]],
      ['ab', 'c'],
      ['a', 'bc'],
      new Set(),
      new Map(),
      new Date(7),
    ];
    const values = [
      ...stored.tasks.slice(6),
      ...near,
      ...range(200_000),
      ...range(200_000).map((n) => `t${n}`),
    ];
    expect(new Set(values.map((value) => fingerprint(value))).size).to.equal(values.length);
  });

  it('sees each instance whose `encode` fills the same objects again', () => {
    class Refilled {
      constructor(n) {
        this.n = n;
      }
    }
    const data = { xs: [0] };
    registerClass(Refilled, { encode: ({ n }) => ((data.xs[0] = n), data), decode: () => undefined });
    const prints = [1, 2, 999].map((n) => fingerprint([new Refilled(1), new Refilled(n)]));
    expect(new Set(prints).size).to.equal(3);
  });
});

describe('exactFingerprint', () => {
  it('is the same for a value and for what arrives of it', () => {
    const isKept = (value) => exactFingerprint(value) === exactFingerprint(readValue(encodeValue(value)));
    fc.assert(fc.property(clonable, isKept), { seed: 8, numRuns: 300 });
    expect([...stored.tasks, ...stored.newTasks].filter((task) => !isKept(task))).to.eql([]);
  });

  const [part, memory] = [{ x: 1 }, new ArrayBuffer(8)];
  class QuotaError extends Error {}
  class CodedError extends Error {}
  const withCode = (code) =>
    Object.setPrototypeOf(new Error('x'), Object.create(CodedError.prototype, { code: { value: code } }));
  for (const [what, a, b] of [
    ['the order of keys', [{ id: 1, name: 'a' }], [{ name: 'a', id: 1 }]],
    [
      "the order of an instance's fields",
      new Point(1, 2),
      Object.setPrototypeOf({ y: 2, x: 1 }, Point.prototype),
    ],
    [
      "the order of an error's fields",
      Object.assign(new Error(), { a: 1, b: 2 }),
      Object.assign(new Error(), { b: 2, a: 1 }),
    ],
    ['which parts are one object', [part, { x: 1 }, part], [part, part, { x: 1 }]],
    [
      'which views share memory',
      [new Uint8Array(memory), new Int8Array(memory)],
      [new Uint8Array(8), new Int8Array(8)],
    ],
    ['how far a buffer can grow', new ArrayBuffer(8, { maxByteLength: 16 }), memory],
    ["an error's built-in class", new TypeError('x'), Object.assign(new Error('x'), { name: 'TypeError' })],
    ["an error's subclass", new QuotaError('x'), new Error('x')],
    ['the code that an error has from its class', withCode('A'), withCode('B')],
  ]) {
    it(`sees ${what}, which \`fingerprint\` does not`, () => {
      expect(fingerprint(a)).to.equal(fingerprint(b));
      expect(exactFingerprint(a)).not.to.equal(exactFingerprint(b));
    });
  }

  it('does not see that two views of parts of a buffer share it, since they arrive apart', () => {
    const [shared, apart] = [
      [0, 4].map((at) => new Uint8Array(memory, at, 4)),
      [4, 4].map((n) => new Uint8Array(n)),
    ];
    expect(exactFingerprint(shared)).to.equal(exactFingerprint(apart));
  });

  it("does not see an error's stack, or whether a Buffer lies in Node's pool", () => {
    const [a, b] = ['/here', '/there'].map((stack) => Object.assign(new Error('x'), { stack }));
    expect(exactFingerprint([a, Buffer.from('a')])).to.equal(exactFingerprint([b, Buffer.alloc(1, 'a')]));
  });
});
