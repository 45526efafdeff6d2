import { expect } from 'chai';
import { jsonWriter, toJsonText } from '../../lib/formats/json-text.js';
import { writingOf } from '../../lib/formats/partitioned.js';

describe('the JSON of a record', () => {
  it('calls each toJSON once, with its key', () => {
    const keys = [];
    const own = { toJSON: (key) => (keys.push(key), key.toUpperCase()) };
    expect(toJsonText({ a: own, b: [own], c: { toJSON: () => undefined } })).to.equal('{"a":"A","b":["0"]}');
    expect(keys).to.eql(['a', '0']);
  });

  it('takes the text and the folder from one call', () => {
    const output = { kind: 'partitioned', file: { kind: 'jsonLines' }, by: ['k'] };
    let count = 0;
    const record = { toJSON: (key) => ({ k: key.length + ++count }) };
    expect(writingOf(output).formatter(output, undefined, expect.fail).format(record)).to.match(
      /k=1.*"k":1/s,
    );
    expect(count).to.equal(1);
  });

  it('names the place of what a toJSON gives and JSON cannot hold', () => {
    expect(() => toJsonText({ a: {}, b: [{ toJSON: () => ({ c: NaN }) }] })).to.throw('b[0].c it has NaN');
  });

  it('warns once of half a surrogate pair, in a value or a key, and of nothing like it', () => {
    const half = 'hi😀'.slice(0, 3);
    for (const [value, count] of [
      [half, 1],
      [{ [`\\${'😀'[1]}`]: 1 }, 1],
      [['😀', '\\ud83d'], 0],
    ]) {
      const warnings = [];
      const write = jsonWriter((warning) => warnings.push(warning));
      expect([write(value), write(value)]).to.eql(Array(2).fill(JSON.stringify(value)));
      expect(warnings).to.have.length(count);
    }
  });
});
