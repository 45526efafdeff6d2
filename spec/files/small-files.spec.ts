import fs, { appendFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import * as zlib from 'node:zlib';
import { expect } from 'chai';
import { InputError, Reactor } from 'fork-reactor';
import { csv, jsonLines, lines } from 'fork-reactor/files';
import { intercept, openDescriptorCount } from '../support/disk.js';
import { textOf } from '../support/files.js';
import { collect, range, rejection, tempFile, tempFolder } from '../support/helpers.js';

const nameOf = (number) => `${String(number).padStart(4, '0')}.txt`;
function folderOf(contents) {
  const folder = tempFolder();
  contents.forEach((content, number) => writeFileSync(join(folder, nameOf(number)), content));
  return folder;
}
const gzip = zlib.gzipSync;

describe('a folder of small files', () => {
  it('gives each record its own file, line and columns, also in an error', async () => {
    const folder = folderOf(
      range(300).map((n) => (n % 3 ? `a,b\n${n},x\n\n${n},y` : `b;a\nx;${n}\n\ny;${n}\n`)),
    );
    const [to, rejects] = [tempFile(), tempFile()];
    const action = ({ a, b }, { location }) => {
      if (a === '250' && b === 'y') process.kill(process.pid, 'SIGKILL');
      return `${a}${b} ${location.file.slice(-8)}:${location.line}`;
    };
    await new Reactor({ stopOnError: false }).write({ action, tasks: csv(folder), to: lines(to), rejects });
    const all = range(300).flatMap((n) => [`${n}x ${nameOf(n)}:2\n`, `${n}y ${nameOf(n)}:4\n`]);
    expect(textOf(to)).to.equal(all.toSpliced(501, 1).join(''));
    expect(JSON.parse(textOf(rejects))).to.include({ index: 501, file: join(folder, nameOf(250)), line: 4 });
  });

  it('reads them side by side, and opens none on the main thread', async () => {
    const folder = folderOf(range(100).map((n) => `${n}\n`));
    let [openCount, mostOpen] = [0, 0];
    intercept(fs, 'open', (real, ...args) => ((mostOpen = Math.max(mostOpen, ++openCount)), real(...args)));
    intercept(fs, 'closeSync', (real, ...args) => (openCount--, real(...args)));
    intercept(
      fs,
      'openSync',
      (real, path, ...args) => (expect(String(path)).to.not.include(folder), real(path, ...args)),
    );
    expect(await collect(jsonLines(folder))).to.eql(range(100));
    expect([openCount, mostOpen > 8, mostOpen <= 64]).to.eql([0, true, true]);
  });

  it('reads every kind of file among them as it would by itself', async () => {
    const large = range(60_000).map(String);
    const kinds = [
      ['a\nb', ['a', 'b']],
      ['', []],
      [gzip('c\n'), ['c']],
      [gzip(''), []],
      [Buffer.from('\ufeffé\n', 'utf16le'), ['é']],
      [gzip('\ufeffd\r\n'), ['d']],
      [`${large.join('\n')}\n`, large],
      [Buffer.concat([gzip('e\n'), gzip('f\n')]), ['e', 'f']],
      [Buffer.concat([gzip('g\n'), Buffer.alloc(8)]), ['g']],
      [gzip('h'), ['h']],
      ...(zlib.zstdCompressSync ? [[zlib.zstdCompressSync('i\n'), ['i']]] : []),
    ];
    expect(await collect(lines(folderOf(kinds.map(([content]) => content))))).to.eql(
      kinds.flatMap(([, all]) => all),
    );
  });

  it('names the one that is damaged, after the records before it', async () => {
    const folder = folderOf([gzip('a\n'), gzip('b\n').subarray(0, -3), gzip('c\n')]);
    const read = [];
    const error = await rejection(collect(lines(folder), read));
    expect(error).to.be.instanceOf(InputError);
    expect(error.message).to.include(nameOf(1)).and.include('cut off');
    expect([read[0], read.includes('c')]).to.eql(['a', false]);
  });

  it('reads what one has gained since the listing, and names one that is gone', async () => {
    const folder = folderOf(range(200).map(() => 'a\n'));
    const read = [];
    const reading = async () => {
      for await (const line of lines(folder)) {
        if (read.push(line) > 1) continue;
        appendFileSync(join(folder, nameOf(150)), 'b\n');
        rmSync(join(folder, nameOf(180)));
      }
    };
    expect((await rejection(reading())).message).to.include(`${nameOf(180)}: there is no such file`);
    expect([read.length, read[151]]).to.eql([181, 'b']);
  });

  it('gives the same for thousands, which a thread reads', async () => {
    const folder = folderOf(range(3000).map((n) => (n % 2 ? gzip(`${n}\n`) : `${n}`)));
    const read = [];
    for await (const number of jsonLines(folder)) {
      if (read.push(number) === 1) appendFileSync(join(folder, nameOf(2998)), '0');
      await setImmediate();
    }
    expect(read).to.eql(range(3000).with(2998, 29980));
  });

  it('leaves none open when the reader stops early', async () => {
    const folder = folderOf(range(200).map(() => 'a\n'));
    const before = openDescriptorCount();
    for await (const line of lines(folder)) if (line) break;
    expect(openDescriptorCount()).to.equal(before);
  });
});
