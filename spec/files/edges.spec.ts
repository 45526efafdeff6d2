import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { lines } from '../../lib/files/index.js';
import { fileWith, streamOf } from '../support/files.js';
import { collect, range, rejection, tempFolder } from '../support/helpers.js';
import { stepRun } from '../support/stepped-run.js';

describe('the start of a file', () => {
  it('tells its kind only by what comes first', async () => {
    for (const hex of [
      '1f8b',
      '28b52ffd',
      '504b0304',
      'd0cf11e0a1b11ae1',
      '04224d18',
      '377abcaf271c',
      'fd377a585a00',
      '425a6839314159265359',
      '5041523115',
      'fffe0000',
      '61006200',
      '00610062',
    ]) {
      const bytes = Buffer.concat([Buffer.from('text '), Buffer.from(hex, 'hex')]);
      const read = await collect(lines(fileWith('in', bytes), { encoding: 'latin1' }));
      expect(read, hex).to.eql([new TextDecoder('latin1').decode(bytes, { stream: true })]);
    }
    for (const text of ['texta\0b\0c\0', 'a\0bcd', '\0abcd'])
      expect(await collect(lines(fileWith('in', text)))).to.eql([text]);
  });

  it('suggests the byte order of UTF-16 without a mark, with which it is read', async () => {
    const little = Buffer.from('abc\ndé\n', 'utf16le');
    for (const [encoding, bytes] of Object.entries({
      'utf-16le': little,
      'utf-16be': Buffer.from(little).swap16(),
    })) {
      const path = fileWith('in', bytes);
      const { suggestion } = await rejection(collect(lines(path)));
      expect([suggestion, await collect(lines(path, suggestion))]).to.eql([{ encoding }, ['abc', 'dé']]);
    }
  });

  it('keeps no program waiting that has written one line', async () => {
    for (const line of ['ab', 'a line that is longer than any mark']) {
      const stream = new PassThrough();
      stream.write(`${line}\n`);
      const records = lines(stream)[Symbol.asyncIterator]();
      expect((await records.next()).value).to.equal(line);
      await records.return();
    }
  });
});

describe('bytes that cannot be read', () => {
  it('are refused behind gzip data, whether or not they come with it', async () => {
    const [packed, rest] = [gzipSync('a\n'), Buffer.from('\0\0and more')];
    for (const where of [
      streamOf(packed, rest),
      streamOf(packed, ...Array(200).fill('\0\0'), rest),
      fileWith('in.gz', Buffer.concat([packed, rest])),
    ])
      expect((await rejection(collect(lines(where)))).name).to.equal('InputError');
  });

  it('are never replaced in a stated encoding', async () => {
    const path = fileWith('in', Buffer.from('610000d8610062000a00', 'hex'));
    expect((await rejection(collect(lines(path, { encoding: 'utf-16le' })))).message).to.include(
      'not utf-16le',
    );
  });
});

describe('the records of a folder', () => {
  /** Three files of 100 lines. Each line holds its index. */
  function folderWith(lineOf) {
    const folder = tempFolder();
    for (const file of range(3))
      writeFileSync(
        join(folder, `${file}`),
        range(100)
          .map((n) => `${lineOf(100 * file + n)}\n`)
          .join(''),
        'latin1',
      );
    return folder;
  }
  const placeOf = (folder, index) => ({
    file: join(folder, `${Math.floor(index / 100)}`),
    line: 1 + (index % 100),
  });
  const action = (text, { index, location }) => ({ text, index, ...location });

  it('keep their indexes and places when only some are run', async () => {
    const [folder, only] = [folderWith(String), [3, 4, 99, 100, 170, 299]];
    const results = await stepRun({ action, tasks: lines(folder), only }).drain();
    expect(results.filter(Boolean)).to.eql(
      only.map((index) => ({ text: `${index}`, index, ...placeOf(folder, index) })),
    );
  });

  it('fail alone, each at its place, where they are not the UTF-8 that is stated', async () => {
    const bad = [0, 70, 71, 199, 250];
    const folder = folderWith((index) => (bad.includes(index) ? '\xff' : index));
    const failed = [];
    const onTaskError = ({ index, location }) => void failed.push({ index, ...location });
    const job = { action, tasks: lines(folder, { encoding: 'utf-8' }), onTaskError };
    const results = await stepRun(job, { stopOnError: false }).drain();
    const all = range(300).map((index) => ({ index, ...placeOf(folder, index) }));
    expect(failed).to.have.deep.members(bad.map((index) => all[index]));
    expect(results).to.eql(
      all.map((each) => (bad.includes(each.index) ? null : { ...each, text: `${each.index}` })),
    );
  });

  it('come whole from a shorter file that has taken the name of a listed one', async () => {
    const [folder, line] = [tempFolder(), `${'x'.repeat(999)}\n`];
    for (const name of 'ab') writeFileSync(join(folder, name), line.repeat(4000));
    const read = [];
    for await (const text of lines(folder))
      if (read.push(text) === 1) renameSync(fileWith('b', 'new\n'), join(folder, 'b'));
    expect([read.length, read.at(-1)]).to.eql([4001, 'new']);
  });
});
