import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { csv, jsonLines, lines } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { zstd } from '../../lib/support/zstd.js';
import { echo } from '../fixtures/actions.js';
import { fileWith, folderWith, streamOf } from '../support/files.js';
import { collect, rejection, valuesOf, watchWarnings } from '../support/helpers.js';

const refusalOf = (file) => rejection(collect(file));
const latin1 = (text) => Buffer.from(text, 'latin1');

describe('JSON Lines whose first line is unusual', () => {
  const settle = async (text) =>
    valuesOf(
      await new Reactor({ pool: new InProcessPool() }).runSettled({
        action: echo,
        tasks: jsonLines(fileWith('a', text)),
      }),
    );

  it('has a torn one fail alone, wherever it is torn', async () => {
    for (const line of ['{"a":[1,{"b":"c"}],"d":{}}', '[{"a":1},[2]]'])
      for (let end = 1; end < line.length; end++)
        for (const rest of [[], [line], [line, line, line, line]])
          expect(await settle([line.slice(0, end), ...rest].join('\n'))).to.eql([
            'SerializationError',
            ...rest.map((each) => JSON.parse(each)),
          ]);
  });

  it('is refused if it is another kind of file, with the command that fits', async () => {
    for (const [text, advice] of [
      ['{\n  "a": 1\n}\n{\n  "a": 2\n}\n', '`jq -c .`'],
      ['{"a": 1,\n "b": 2}\n', '`jq -c .`'],
      ['[\n{"a":1}\n]\n', "`jq -c '.[]'`"],
      ['[{"a":1}\n,{"a":2}\n]\n', "`jq -c '.[]'`"],
      ['<?xml version="1.0"?>\n<a>\n1\n</a>\n', 'XML'],
      ['<rows><row/></rows>', 'XML'],
      ['a,b\n'.repeat(2000), 'none of its first 1000 lines'],
      ["{'a': 1}\n".repeat(30), 'none of its first 30 lines'],
    ]) {
      const { message } = await rejection(settle(text));
      expect(message).to.include(advice);
      expect(message.includes("'.[]'")).to.equal(text.startsWith('['));
    }
  });

  it('takes an array for a record in a shard that is named as JSON Lines', async () => {
    const warnings = watchWarnings();
    const folder = folderWith({ '0.jsonl': '[{"a":1}]\n[]\n', '1.jsonl': '[{"a":4},{"a":5}]\n' });
    expect(await collect(jsonLines(folder))).to.eql([[{ a: 1 }], [], [{ a: 4 }, { a: 5 }]]);
    expect(await warnings()).to.eql([]);
    expect(await collect(jsonLines(`${folder}/1.jsonl`))).to.have.length(1);
    expect(await warnings()).to.have.length(1);
  });
});

describe('text that only looks damaged', () => {
  it('is no tar archive for a word at the place of its mark', async () => {
    const line = `${'x'.repeat(256)}gustar   mucho`;
    expect(await collect(lines(fileWith('a', line)))).to.eql([line]);
    const gnu = `${'a.csv'.padEnd(257, '\0')}ustar  \0`;
    expect((await refusalOf(lines(fileWith('a', gnu)))).message).to.include('tar archive');
  });

  it('keeps an emoji that is split between two strings of a stream', async () => {
    const pieces = ['a\ud83d', '\ude00\nb\ud83d', '', '\ude00'];
    for (const stream of [Readable.from(pieces), ReadableStream.from(pieces)])
      expect(await collect(lines(stream))).to.eql(['a😀', 'b😀']);
  });
});

describe('a file that is cut off', () => {
  it('is refused if it has less than the start that its name promises', async () => {
    for (const [name, bytes] of [
      ['a.gz', ''],
      ['a.gz', '\x1f'],
      ['a.zst', ''],
      ['a.zst', '\x28\xb5'],
    ])
      expect((await refusalOf(lines(fileWith(name, latin1(bytes))))).message).to.include('cut off');
    expect(await collect(lines(fileWith('a.gz', 'a\n')))).to.eql(['a']);
    expect(await collect(lines(fileWith('a.gz', gzipSync(''))))).to.eql([]);
  });

  it('is refused if it is bgzip without its end marker', async () => {
    const block = (text) => {
      const header = Buffer.from('1f8b08040000000000ff0600424302000000', 'hex');
      const bytes = Buffer.concat([header, gzipSync(text).subarray(10)]);
      bytes.writeUInt16LE(bytes.length - 1, 16);
      return bytes;
    };
    const [a, end] = [block('a\n'), block('')];
    for (const open of [
      (bytes) => fileWith('a.gz', bytes),
      (bytes) => streamOf(...[...bytes].map((byte) => [byte])),
    ]) {
      const read = (...blocks) => lines(open(Buffer.concat(blocks)));
      expect(await collect(read(a, a, end))).to.eql(['a', 'a']);
      expect(await collect(read(a, end, gzipSync('b\n')))).to.eql(['a', 'b']);
      for (const blocks of [[a], [a, end, a]])
        expect((await refusalOf(read(...blocks))).message).to.include('end marker');
    }
  });

  it("gets our own advice for what zstd's decoder refuses", async function () {
    if (!zstd) this.skip();
    for (const [hex, advice] of [
      ['28b52ffd0090110000610a', '--long=31'],
      ['28b52ffd0400110000610a00000000', 'Get a whole copy'],
    ])
      expect((await refusalOf(lines(fileWith('a.zst', Buffer.from(hex, 'hex'))))).message).to.include(advice);
  });

  it('is not taken for another encoding if that is inside a character', async () => {
    const many = `x,y\n${'a,b\n'.repeat(2000)}`;
    for (const reader of [lines, csv])
      for (const [text, suggestion] of [
        ['a,caf\xc3'],
        [`${many}a,caf\xe9`],
        [`${many}a,\xf0\x9f\x98`],
        [`${many}a,\xe2\x82\na,b\n`],
        [`${many}\xc3\xa9,\xc3`, { encoding: 'utf-8' }],
        ['\xc3\xa9,b\na,\xc3', { encoding: 'utf-8' }],
      ]) {
        const error = await refusalOf(reader(fileWith('a.log', latin1(text))));
        expect(error.message).to.include('inside a UTF-8 character');
        expect(error.suggestion).to.eql(suggestion);
      }
    const whole = await refusalOf(lines(fileWith('a.log', latin1(`${many}caf\xe9\n`))));
    expect(whole.suggestion).to.eql({ encoding: 'windows-1252' });
  });
  it('suggests no encoding where two Latin ones give other letters, and names both', async () => {
    const error = await rejection(
      collect(lines(fileWith('a.txt', Buffer.from('Dvo\xf8\xe1k a syn\nb\n', 'latin1')))),
    );
    expect(error.suggestion).to.equal(undefined);
    expect(error.message)
      .to.include('"windows-1252"')
      .and.include(`'windows-1250', for Central Europe, which has "ř" in the place of "ø"`);
  });
});
