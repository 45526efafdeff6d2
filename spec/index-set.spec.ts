import { inspect } from 'node:util';
import { expect } from 'chai';
import fc from 'fast-check';
import { IndexSet } from 'fork-reactor';
import { range } from './support/helpers.js';

const { parse, from } = IndexSet;

describe('IndexSet', () => {
  for (const [text, written] of Object.entries({
    '': '',
    '4:2': '2:4',
    '1,2,3': '1:3',
    ' 9 , 0 : 3,2:5, 6 ': '0:6,9',
    '*:4,5:7': '4:*',
    '*,3': '3,*',
    '*:*': '*',
  })) {
    it(`writes "${text}" as "${written}"`, () => {
      const set = parse(text);
      expect([String(set), JSON.stringify(set), inspect(set)]).to.eql([
        written,
        `"${written}"`,
        `IndexSet(${written})`,
      ]);
    });
  }

  it('puts the last index in the place of *', () => {
    expect([...parse('2,4:7,9,12:*').withLast(15)]).to.eql([2, 4, 5, 6, 7, 9, 12, 13, 14, 15]);
    expect(['*:4,5:7', '3,*', '12:*', '1'].map((text) => String(parse(text).withLast(10)))).to.eql([
      '4:10',
      '3,10',
      '10:12',
      '1',
    ]);
  });

  it('cannot be listed, counted or tested until then', () => {
    for (const set of [parse('3:*'), parse('*')]) {
      for (const use of [() => [...set], () => set.size, () => set.has(3)])
        expect(use).to.throw(TypeError, /withLast/);
    }
  });

  for (const [text, position] of [
    ['1,,2', 2],
    ['1,', 2],
    ['1 2', 2],
    ['-1', 0],
    ['1:2:3', 3],
    ['1.5', 1],
    ['4: x', 3],
    ['9'.repeat(17), 0],
  ]) {
    it(`refuses "${text}" at position ${position}`, () =>
      expect(() => parse(text)).to.throw(SyntaxError, `position ${position}.`));
  }

  it('refuses what is not an index', () => {
    for (const bad of [[-1], [1.5], [NaN], ['1'], '12', 5]) expect(() => from(bad)).to.throw(/index/i);
  });

  it('holds a billion in one range, and a million scattered indexes', () => {
    const huge = parse('0:999999999');
    expect([huge.size, huge.has(123_456_789), huge.has(1e9), huge.has(0.5)]).to.eql([
      1e9,
      true,
      false,
      false,
    ]);
    expect(from(range(1e6).map((n) => ((n * 7919) % 1e6) * 2)).size).to.equal(1e6);
  });

  it('behaves as a Set of its numbers', () => {
    const numbers = fc.array(fc.nat(40));
    const property = fc.property(numbers, numbers, (a, b) => {
      const [set, model] = [from(a).union(from(b)), new Set([...a, ...b])];
      expect([...set]).to.eql([...model].sort((x, y) => x - y));
      expect(range(42).filter((n) => set.has(n)))
        .to.have.length(model.size)
        .and.have.length(set.size);
      expect(parse(String(set)).equals(from(model))).to.equal(true);
      expect(set.equals(from([...model, 99]))).to.equal(false);
    });
    fc.assert(property, { seed: 6 });
  });
});
