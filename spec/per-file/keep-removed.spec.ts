import { appendFileSync, cpSync, renameSync, rmSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { csv, jsonLines, lines, paths } from 'fork-reactor/files';
import { contentsOf, textOf } from '../support/files.js';
import { linesOf, range, rejection, tempFolder, watchWarnings } from '../support/helpers.js';
import { carryOn, counts, keyed, setUp } from '../support/incremental.js';

describe('incremental with "keepRemoved"', () => {
  const keep = { keepRemoved: true };

  it('counts a log once that has grown, been renamed and been compressed, and takes a name that comes back as a correction', async () => {
    const long = range(100)
      .map((n) => `${n}\n`)
      .join('');
    for (const start of ['1\n', long]) {
      const { join, edit, remove, at } = setUp({ a: 'old\n', b: start });
      await join(keep);
      for (const name of ['a', 'b']) remove(name);
      edit({ 'b.1.gz': gzipSync(`${start}more\n`), c: 'new\n' });
      expect(await join(keep)).to.deep.include({ files: counts(2, 0, 2, 0) });
      expect([(await join(keep)).files, textOf(at('out'))]).to.eql([
        counts(0, 0, 0, 2),
        `old\n${start}more\nnew\n`,
      ]);
      edit({ a: 'mended\n' });
      await join(keep);
      expect(textOf(at('out'))).to.equal(`mended\n${start}more\nnew\n`);
    }
  });

  it('keeps what cannot be done again after a change, with one warning, under the new columns', async () => {
    const warnings = watchWarnings();
    const { join, remove, at, input } = setUp({ a: '1\n', b: '2\n' });
    const write = (action) => join({ ...keep, action, tasks: jsonLines(input), to: csv(at('out')) });
    await write((x) => ({ x }));
    remove('a');
    const wider = (x) => ({ y: -x, x });
    for (let night = 0; night < 2; night++) await write(wider);
    expect([
      textOf(at('out')),
      (await warnings()).map(({ message }) => /in\/a made stays/.test(message)),
    ]).to.eql(['y,x\n,1\n-2,2\n', [true]]);
    expect((await rejection(write((x) => ({ z: x })))).message).to.include('lacks some of their columns');
    expect((await rejection(join(keep))).message).to.include('in another format');
  });

  it('counts a log once that was seen beside its compressed copy, or whose path is spelt anew', async () => {
    const { join, edit, remove, at } = setUp({ a: '1\n', 'a.gz': gzipSync('1\n'), b: '2\n' });
    await join(keep);
    remove('a');
    await join(keep);
    edit({ b: '3\n' });
    await join({ ...keep, tasks: lines(relative('.', at('in'))) });
    expect(textOf(at('out'))).to.equal('1\n3\n');
  });

  it('lets no other input write over a kept file, until that is moved away', async () => {
    const { mirror, edit, remove, at } = setUp({ 'log.1': 'one' });
    await mirror(keep);
    remove('log.1');
    edit({ 'log.2': 'two' });
    expect((await rejection(mirror(keep))).message).to.match(
      /log\.2 would take the place of .*kept from .*log\.1/,
    );
    renameSync(at('out/log.x'), at('out/mine'));
    expect([(await mirror(keep)).written, contentsOf(at('out'))]).to.eql([
      1,
      { 'log.x': 'two', mine: 'one' },
    ]);
  });

  it('keeps what a file had made before it was spoilt, if it is removed after that run was refused', async () => {
    for (const kind of ['split', 'join']) {
      const own = setUp({ a: keyed(1), b: keyed(2) });
      const write = () =>
        own[kind](
          {
            ...keep,
            tasks: jsonLines(own.input),
            maxFailures: 1,
            ...(kind === 'join' && { to: jsonLines(own.at('out')) }),
          },
          carryOn,
        );
      await write();
      own.edit({ a: '1 2\n', b: '1 2\n' });
      await rejection(write());
      own.remove('a');
      own.edit({ b: keyed(3) });
      await write();
      expect(await own.parts()).to.eql([{ k: 1 }, { k: 3 }]);
    }
  });

  it('keeps the output of a path that has failed in a refused run, and is then removed', async () => {
    const { mirror, edit, remove, at } = setUp({ a: 'one', b: 'two' });
    const write = () => mirror({ ...keep, maxFailures: 0 }, carryOn);
    await write();
    edit({ b: 'throw' });
    await rejection(write());
    remove('b');
    expect([(await write()).written, contentsOf(at('out'))]).to.eql([2, { 'a.x': 'one', 'b.x': 'two' }]);
  });

  it('keeps nothing of a new file that was refused and removed, but what it had taken over', async () => {
    for (const kind of ['split', 'join']) {
      const own = setUp({ a: keyed(1), b: keyed(2) });
      const job = { tasks: jsonLines(own.input), ...(kind === 'join' && { to: jsonLines(own.at('out')) }) };
      const write = () => own[kind]({ ...keep, ...job, maxFailures: 1 }, carryOn);
      await write();
      own.remove('b');
      own.edit({ 'b.1': `${keyed(2, 3)}1 2\n`, c: `${keyed(4)}1 2\n` });
      await rejection(write());
      for (const name of ['b.1', 'c']) own.remove(name);
      for (let night = 0; night < 2; night++)
        expect([(await write()).written, await own.parts()]).to.eql([2, [{ k: 1 }, { k: 2 }]]);
    }
  });

  it('counts a log once whose renaming is undone after a run has failed', async () => {
    const { join, edit, at } = setUp({ b: '1\n' });
    await join(keep);
    renameSync(at('in/b'), at('in/b.1'));
    edit({ z: 'throw\n' });
    await rejection(join(keep));
    renameSync(at('in/b.1'), at('in/b'));
    edit({ z: 'z\n' });
    await join(keep);
    expect(textOf(at('out'))).to.equal('1\nz\n');
  });

  it('counts a renamed path once that has grown during its task, or is compressed under any name', async () => {
    const { join, at, input } = setUp({ 'a.tgz': gzipSync('a'), b: '1\n' });
    const action = (path) => (path.endsWith('b') && appendFileSync(path, '2\n'), basename(path));
    const write = () => join({ ...keep, action, tasks: paths(input) });
    await write();
    renameSync(at('in/a.tgz'), at('in/c.tgz'));
    renameSync(at('in/b'), at('in/b.1'));
    await write();
    expect(textOf(at('out'))).to.equal('b.1\nc.tgz\n');
  });

  it('takes a correction for one after the project has moved and lost its checkpoint', async () => {
    const [first, copy] = [setUp({ a: keyed(1), b: keyed(2) }), tempFolder()];
    await first.split(keep);
    cpSync(first.at('out'), join(copy, 'out'), { recursive: true });
    const second = setUp({ a: keyed(3) }, copy);
    await second.split(keep);
    expect(await second.parts()).to.eql([{ k: 2 }, { k: 3 }]);
  });

  it('loses no history of a folder with the checkpoint', async () => {
    const { split, edit, remove, at, parts } = setUp({ a: keyed(1), b: keyed(2) });
    await split(keep);
    rmSync(at('checkpoint'));
    remove('a');
    appendFileSync(at('in/b'), keyed(3));
    edit({ 'b.gz': gzipSync(textOf(at('in/b'))) });
    remove('b');
    expect((await rejection(split())).message).to.include('"keepRemoved: false"');
    await split(keep);
    expect(await parts()).to.eql([{ k: 1 }, { k: 2 }, { k: 3 }]);
  });

  it('refuses a later run that would drop the history in silence, and drops it when told to', async () => {
    for (const kind of ['split', 'mirror']) {
      const own = setUp({ a: keyed(1), b: keyed(2) });
      const shown = () => Object.keys(contentsOf(own.at('out'))).filter((name) => name[0] !== '.');
      await own[kind](keep);
      own.remove('a');
      await own[kind](keep);
      for (const job of kind === 'split' ? [{}, { incremental: false, checkpoint: undefined }] : [{}])
        expect((await rejection(own[kind](job))).message).to.include('"keepRemoved: false"');
      expect(shown()).to.have.length(2);
      await own[kind]({ keepRemoved: false });
      expect([shown().length, (await own[kind]()).restored]).to.eql([1, 1]);
    }
  });

  it('keeps removed files in the order of their names, whichever came or went first', async () => {
    const { join, edit, remove, at } = setUp({ c: 'c\n' });
    for (const name of ['f', 'a', 'e', 'b', 'g', 'd']) {
      edit({ [name]: `${name}\n` });
      await join(keep);
      if (name !== 'd') remove(name);
    }
    expect(linesOf(at('out')).join('')).to.equal('abcdefg');
  });

  it('keeps a file beside which one with other content had the name of its compressed copy', async () => {
    const { join, remove, at } = setUp({ a: 'new\n', 'a.gz': gzipSync('old\n') });
    await join(keep);
    remove('a');
    await join(keep);
    expect(textOf(at('out'))).to.equal('new\nold\n');
  });

  it('tells apart removed logs that begin alike, however long their common start is', async () => {
    for (const start of ['#\n', `${'#'.repeat(300)}\n`]) {
      const tails = { a: 'a\n', b: 'bb\nbb\n', c: 'cc\n', kept: 'k\nk\nk\nk\nk\n' };
      const { join, edit, remove, at } = setUp({});
      for (const [name, tail] of Object.entries(tails)) edit({ [name]: start + tail });
      await join(keep);
      for (const [name, tail] of Object.entries(tails)) {
        remove(name);
        if (name !== 'kept') edit({ [`${name}.1.gz`]: gzipSync(`${start}${tail}+\n`) });
      }
      await join(keep);
      expect(
        linesOf(at('out'))
          .filter((line) => line[0] !== '#')
          .join(''),
      ).to.equal('a+bbbb+cc+kkkkk');
    }
  });

  it('keeps the last state of a file whose failures a run has accepted', async () => {
    const { join, edit, remove, at } = setUp({ a: 'old\n', b: 'b\n' });
    await join(keep, carryOn);
    edit({ a: 'new\nthrow\n' });
    await join(keep, carryOn);
    remove('a');
    edit({ b: 'B\n' });
    expect(await join(keep, carryOn)).to.include({ written: 2, failed: 0 });
    expect(textOf(at('out'))).to.equal('new\nB\n');
  });
});
