import fs, {
  appendFileSync,
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { basename, join, relative } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { CheckpointError, FailureLimitError, InputError, OutputError, Reactor } from 'fork-reactor';
import { csv, jsonLines, lines, mirrored, partitioned, paths } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { convert } from '../fixtures/actions.js';
import { intercept } from '../support/disk.js';
import { contentsOf, folderWith, streamOf, textOf, toJsonLines } from '../support/files.js';
import {
  collect,
  linesOf,
  node,
  project,
  range,
  rejection,
  tempFolder,
  watchWarnings,
} from '../support/helpers.js';

const inProcess = (options) => new Reactor({ pool: new InProcessPool(), ...options });
const carryOn = { stopOnError: false };
const counts = (added, changed, removed, unchanged) => ({ added, changed, removed, unchanged });

/** A project with these inputs. `seen` gets the name of the file of each task that runs. */
function setUp(files, root = tempFolder()) {
  const at = (name = '') => join(root, name);
  const [input, seen] = [folderWith(files, at('in')), []];
  const action = (task, { location }) => {
    seen.push(basename(location?.file ?? task));
    const value = location ? task : textOf(task);
    if (value === 'throw') throw new Error('no');
    return value === 'nothing' ? undefined : value;
  };
  const common = { action, checkpoint: at('checkpoint'), incremental: true };
  const write = (job) => (more, options) => (
    (seen.length = 0),
    inProcess(options).write({ ...common, ...job, ...more })
  );
  return {
    at,
    input,
    seen,
    common,
    edit: (changes) => folderWith(changes, input),
    remove: (name) => rmSync(join(input, name)),
    mirror: write({ tasks: paths(input), to: mirrored(at('out'), '*.x') }),
    join: write({ tasks: lines(input), to: lines(at('out')), rejects: undefined }),
    split: write({
      tasks: jsonLines(input),
      to: partitioned(at('out'), jsonLines('part.jsonl'), { by: 'k' }),
    }),
    parts: () => collect(jsonLines(at('out'))),
  };
}
const keyed = (...keys) => toJsonLines(keys.map((k) => ({ k })));

describe('incremental', () => {
  it('sees an edit that keeps the size and the time, and does nothing for new times alone', async () => {
    const { mirror, edit, at, seen } = setUp({ a: 'one', b: 'two' });
    utimesSync(at('in/a'), 5, 5);
    await mirror();
    edit({ a: 'uno', b: 'two' });
    utimesSync(at('in/a'), 5, 5);
    utimesSync(at('out/b.x'), 5, 5);
    expect(await mirror()).to.eql({
      succeeded: 2,
      failed: 0,
      restored: 1,
      written: 2,
      files: counts(0, 1, 0, 1),
    });
    expect([seen, contentsOf(at('out'))]).to.eql([['a'], { 'a.x': 'uno', 'b.x': 'two' }]);
  });

  it('reads no file whose stat is the same, and trusts no stat from the future', async () => {
    const { mirror, at } = setUp({ a: 'one' });
    let [opened, shiftMs] = [[], 0];
    intercept(fs, 'open', (real, path, ...rest) => (opened.push(path), real(path, ...rest)));
    intercept(fs, 'statSync', (real, path, ...rest) => {
      const stats = real(path, ...rest);
      return path === at('in/a') ? Object.assign(stats, { ctimeMs: stats.ctimeMs + shiftMs }) : stats;
    });
    for (const [shift, expected] of [
      [0, []],
      [1e7, [at('in/a')]],
    ]) {
      shiftMs = shift;
      await mirror();
      opened = [];
      expect([(await mirror()).restored, opened]).to.eql([1, expected]);
    }
  });

  it('does a file again that was edited during its task, even if it was put back', async () => {
    const { mirror, at } = setUp({ a: 'A' });
    let isFirst = true;
    const action = (path) => {
      if (isFirst) writeFileSync(path, 'B');
      const text = textOf(path);
      if (isFirst) writeFileSync(path, 'A');
      return text;
    };
    await mirror({ action });
    isFirst = false;
    await mirror({ action });
    expect(contentsOf(at('out'))).to.eql({ 'a.x': 'A' });
  });

  it('does nothing again after the project has been moved or copied', async () => {
    for (const kind of ['mirror', 'split']) {
      const [first, copy] = [setUp({ a: keyed(1), b: keyed(2) }), tempFolder()];
      await first[kind]();
      cpSync(first.at(), copy, { recursive: true });
      const second = setUp({}, copy);
      second.remove('b');
      expect((await second[kind]()).files).to.eql(counts(0, 0, 1, 1));
      expect(Object.keys(contentsOf(second.at('out'))).filter((name) => name[0] !== '.')).to.have.length(1);
    }
  });

  it('does everything again for other code, `shared`, options or formats, and says why', async () => {
    const folder = project({
      'in/a': '1\n2\n',
      'rate.js': 'export const rate = 2;',
      'package.json': '{"type":"module"}',
      'action.js': `import { rate } from './rate.js'; export default (line, { shared }) => [line * rate * shared];`,
      'job.js': `
        import { Reactor } from 'fork-reactor';
        import * as files from 'fork-reactor/files';
        const [shared, skipLines, kind] = process.argv.slice(2);
        const [tasks, to] = [files.lines('in', { skipLines: +skipLines }), files[kind]('out', kind === 'csv' ? { header: false } : {})];
        await new Reactor().write({ action: './action.js', tasks, to, shared, checkpoint: 'c', incremental: true, progress: true });`,
    });
    const night = async (...args) => {
      const { stderr } = await node(['job.js', ...args], { cwd: folder }).done;
      return [
        textOf(join(folder, 'out')),
        /done again, since (.*)\./.exec(stderr)?.[1],
        stderr.includes('Warning'),
      ];
    };
    expect(await night(1, 0, 'jsonLines')).to.eql(['[2]\n[4]\n', undefined, false]);
    writeFileSync(join(folder, 'rate.js'), 'export const rate = 3;');
    expect(await night(1, 0, 'jsonLines')).to.eql(['[3]\n[6]\n', 'the code has changed in rate.js', false]);
    expect(await night(2, 0, 'jsonLines')).to.eql([
      '[6]\n[12]\n',
      'the checkpoint was made with another "shared" value',
      false,
    ]);
    expect(await night(2, 1, 'jsonLines')).to.eql(['[12]\n', "the reader's options have changed", false]);
    expect(await night(2, 1, 'csv')).to.eql(['12\n', "the output's format has changed", false]);
  });

  it('does everything again when an import has come to mean another file, or none', async () => {
    const folder = project({
      'in/a': 'x\n',
      'u.js': 'exports.v = 1;',
      'one.js': 'exports.v = 1;',
      'two.js': 'exports.v = 2;',
      'package.json': '{"imports":{"#c":"./one.js"}}',
      'action.js': `
        let local = 0;
        try { local = require('./local.json'); } catch {}
        module.exports = () => [require('./u').v, require('#c').v, local].join('');`,
      'job.mjs': `
        import { Reactor } from 'fork-reactor';
        import { lines } from 'fork-reactor/files';
        await new Reactor().write({ action: './action.js', tasks: lines('in'), to: lines('out'), checkpoint: 'c', incremental: true });`,
    });
    for (const [gone, files, expected] of [
      [[], {}, '110'],
      [['u.js'], { 'u/index.js': 'exports.v = 2;' }, '210'],
      [[], { 'package.json': '{"imports":{"#c":"./two.js"}}' }, '220'],
      [[], { 'local.json': '7' }, '227'],
      [['local.json'], {}, '220'],
    ]) {
      for (const name of gone) rmSync(join(folder, name));
      folderWith(files, folder);
      await node(['job.mjs'], { cwd: folder }).done;
      expect(linesOf(join(folder, 'out'))).to.eql([expected]);
    }
  });

  it('deletes the output of a name with backslashes, and says when a name is not UTF-8', async () => {
    const { mirror, remove, at } = setUp({ 'a\\..\\b': 'a', k: 'k' });
    await mirror({ to: mirrored(at('out')) });
    remove('a\\..\\b');
    await mirror({ to: mirrored(at('out')) });
    expect(contentsOf(at('out'))).to.eql({ k: 'k' });
    writeFileSync(Buffer.concat([Buffer.from(at('in/caf')), Buffer.of(0xe9)]), '');
    expect((await rejection(mirror())).message).to.include('its name has bytes that are not UTF-8');
  });

  it("does everything again when a fold's functions are others", async () => {
    const { common, input } = setUp({ a: '2\n', b: '3\n' });
    const reduce = (add, merge) =>
      inProcess().reduce({ ...common, tasks: jsonLines(input), initial: 0, add, merge });
    const [sum, most] = [(a, b) => a + b, (a, b) => Math.max(a, b)];
    expect([
      await reduce((a, b) => a + b, sum),
      await reduce((a, b) => a + 2 * b, sum),
      await reduce((a, b) => a + 2 * b, most),
    ]).to.eql([5, 10, 6]);
  });

  it('tries a failed path again, and drops its old output, as it does for a task that now gives none', async () => {
    const { mirror, edit, at, seen } = setUp({ a: 'one', 'deep/b': 'two', c: 'three' });
    await mirror();
    edit({ a: 'throw', 'deep/b': 'nothing' });
    await mirror({}, carryOn);
    expect(await mirror({}, carryOn)).to.include({ failed: 1, restored: 2, written: 1 });
    expect([seen, contentsOf(at('out'))]).to.eql([['a'], { 'c.x': 'three' }]);
  });

  it('keeps the rejects of an unchanged file under their new indexes, and counts them towards "maxFailures"', async () => {
    const { join, edit, at, seen } = setUp({ b: 'x\nthrow\n' });
    await join({}, carryOn);
    edit({ a: '1\n2\n' });
    const indexes = [];
    const job = { rejects: at('rejects'), onProgress: ({ total }) => indexes.push(total) };
    expect(await join(job, carryOn)).to.include({ succeeded: 3, failed: 1, restored: 1 });
    const { index, error } = JSON.parse(textOf(at('rejects')));
    expect([seen, index, error.message, indexes.at(-1)]).to.eql([
      ['a', 'a'],
      3,
      `Task 3 (${at('in/b')}:2) failed: Error: no`,
      4,
    ]);
    expect(await rejection(join({ maxFailures: 0 }, carryOn))).to.be.instanceOf(FailureLimitError);
    expect(await rejection(join())).to.include({ index: 3 });
  });

  it('does a file of records again in which a task has died', async () => {
    const { at, common, input } = setUp({ a: 'die\n', b: 'fine\n' });
    const action = (line) => (line === 'die' ? process.kill(process.pid, 'SIGKILL') : line);
    const write = () =>
      new Reactor(carryOn).write({ ...common, action, tasks: lines(input), to: lines(at('out')) });
    await write();
    expect((await write()).files).to.eql(counts(0, 1, 0, 1));
  });

  it('deletes only in a run that succeeds, and only what is as it wrote it', async () => {
    const { mirror, edit, remove, at, input } = setUp({ 'x/a': 'a', 'y/b': 'b', c: 'c' });
    await mirror();
    folderWith({ 'y/b.x': 'B', mine: '' }, at('out'));
    for (const name of ['x/a', 'y/b']) remove(name);
    edit({ d: 'throw' });
    await rejection(mirror());
    renameSync(input, at('away'));
    expect(await rejection(mirror())).to.be.instanceOf(InputError);
    expect(contentsOf(at('out'))).to.have.keys('x/a.x', 'y/b.x', 'c.x', 'mine');
    renameSync(at('away'), input);
    remove('d');
    expect((await mirror()).files).to.eql(counts(0, 0, 2, 1));
    expect(contentsOf(at('out'))).to.eql({ 'c.x': 'c', mine: '', 'y/b.x': 'B' });
    await mirror({ to: mirrored(at('out'), '*.z') });
    expect(contentsOf(at('out'))).to.have.keys('y/b.x', 'c.z', 'mine');
  });

  it('deletes nothing in another folder, nor an output that has become an input', async () => {
    const { mirror, remove, at } = setUp({ a: 'a', b: 'b' });
    await mirror();
    cpSync(at('out'), at('copy'), { recursive: true });
    remove('b');
    await mirror({ to: mirrored(at('copy'), '*.x') });
    await mirror({ tasks: paths(at('copy/*.x')), to: mirrored(at('copy'), '*.y') });
    expect(contentsOf(at('copy'))).to.have.keys('a.x', 'a.y', 'b.x', 'b.y');
  });

  it('keeps the files that a stopped run has finished, and leaves one file alone if nothing has changed', async () => {
    const { join, edit, at, seen } = setUp({ a: '1\n', b: '2\nthrow\n' });
    await rejection(join());
    edit({ b: '2\n3\n' });
    await join();
    expect([seen, textOf(at('out'))]).to.eql([['b', 'b'], '1\n2\n3\n']);
    const { ino } = statSync(at('out'));
    await join();
    expect(statSync(at('out')).ino).to.equal(ino);
    await join({ tasks: lines([at('in/b'), at('in/a')]) });
    expect([seen, textOf(at('out'))]).to.eql([[], '2\n3\n1\n']);
  });

  it("takes a CSV's columns from the first record of all, as a first run would", async () => {
    const { join, edit, at, input, seen } = setUp({ b: '{"x":1,"y":2}\n', c: '{"y":3}\n' });
    const write = () => join({ tasks: jsonLines(input), to: csv(at('out')) });
    await write();
    edit({ a: '{"x":0,"y":0}\n' });
    await write();
    expect([seen, textOf(at('out'))]).to.eql([['a'], 'x,y\n0,0\n1,2\n,3\n']);
    edit({ a: '{"y":0,"z":0,"x":0}\n' });
    expect((await write()).files).to.eql(counts(0, 3, 0, 0));
    expect(textOf(at('out'))).to.equal('y,z,x\n0,0,0\n2,,1\n3,,\n');
  });

  it('has a checkpoint whose size follows its files, which only its owner can read, and which survives damage', async () => {
    const warnings = watchWarnings();
    const { join, edit, at } = setUp({ a: `${'a'.repeat(5000)}\n`, b: '' });
    const sizes = [];
    for (const night of range(8)) {
      edit({ b: `${String(night).repeat(5000)}\n` });
      await join();
      sizes.push(statSync(at('checkpoint')).size);
    }
    expect([Math.max(...sizes) < 1.3 * sizes[0], statSync(at('checkpoint')).mode & 0o777]).to.eql([
      true,
      0o600,
    ]);
    writeFileSync(
      at('checkpoint'),
      readFileSync(at('checkpoint'), 'latin1').replace('aaaa', 'aaab'),
      'latin1',
    );
    rmSync(at('out'));
    expect((await join()).files.unchanged).to.equal(1);
    expect([linesOf(at('out'))[0], (await warnings())[0].message.includes('is damaged')]).to.eql([
      'a'.repeat(5000),
      true,
    ]);
  });

  it('refuses an empty list, and waits for no columns from an empty file', async () => {
    const { join, edit, input, at } = setUp({ b: '{"x":1}\n' });
    const write = (where) => join({ tasks: jsonLines(where), to: csv(at('out')) });
    await write(input);
    edit({ a: '' });
    expect(await rejection(write([]))).to.be.instanceOf(InputError);
    expect([(await write(input)).files, textOf(at('out'))]).to.eql([counts(1, 0, 0, 1), 'x\n1\n']);
  });

  it('follows a file that becomes a folder, and back', async () => {
    const { mirror, edit, input, at } = setUp({ z: 'z' });
    for (const name of ['guide', 'guide/a/intro', 'guide']) {
      rmSync(join(input, 'guide'), { recursive: true, force: true });
      edit({ [name]: 'text' });
      await mirror({ to: mirrored(at('out')) });
      expect(contentsOf(at('out'))).to.eql({ [name]: 'text', z: 'z' });
    }
  });

  it('refuses what it cannot compare, and says why', async () => {
    const { join, common, input, at } = setUp({ a: '' });
    for (const [start, message] of [
      [() => join({ tasks: ['a'] }), 'compares files'],
      [() => join({ tasks: lines(streamOf('a')) }), 'the stream is a stream or a pipe'],
      [() => join({ tasks: lines([at('in/a'), input]) }), 'twice'],
      [() => join({ checkpoint: undefined }), 'needs "checkpoint"'],
      [() => join({ only: '1' }), 'cannot go with "only"'],
      [() => join({ incremental: false, keepRemoved: true }), 'needs "incremental: true"'],
      [() => inProcess().run({ ...common, tasks: paths(input), key: String }), 'cannot go with "key"'],
      [() => inProcess().run({ ...common, tasks: lines(input) }), '"tasks" must be paths()'],
    ])
      expect(await rejection(start()))
        .to.be.instanceOf(TypeError)
        .with.property('message')
        .that.includes(message);
  });

  it('leaves the checkpoint of a job without it as it is, and the other way round', async () => {
    const { join, common, input, at } = setUp({ a: 'a\n' });
    const run = (more) => inProcess().run({ ...common, tasks: paths(input), ...more });
    for (const [make, incremental] of [join, run].flatMap((each) => [
      [each, true],
      [each, false],
    ])) {
      await make({ incremental });
      const before = readFileSync(at('checkpoint'));
      for (const use of [join, run]) {
        const error = await rejection(use({ incremental: !incremental }));
        expect(error)
          .to.be.instanceOf(CheckpointError)
          .with.property('message')
          .that.includes(`made ${incremental ? 'with' : 'without'} "incremental"`);
      }
      expect(readFileSync(at('checkpoint'))).to.eql(before);
      rmSync(at('checkpoint'));
    }
  });

  describe('into `partitioned`', () => {
    it('touches no part of an unchanged file, and publishes nothing from a run that fails', async () => {
      const { split, edit, remove, at, parts } = setUp({ a: keyed(1, 2), b: keyed(2), c: keyed(3) });
      await split();
      const before = contentsOf(at('out'));
      const [kept] = Object.keys(before).filter((name) => name.startsWith('k=1/part-a-'));
      const { ctimeMs } = statSync(at(`out/${kept}`));
      remove('c');
      edit({ b: keyed(4), d: '1 2\n' });
      await rejection(split({ maxFailures: 0 }, carryOn));
      expect(contentsOf(at('out'))).to.eql(before);
      remove('d');
      await split();
      expect([await parts(), statSync(at(`out/${kept}`)).ctimeMs, existsSync(at('out/k=3'))]).to.eql([
        [{ k: 1 }, { k: 2 }, { k: 4 }],
        ctimeMs,
        false,
      ]);
    });

    it('is refused by our readers in the middle of a change, which the next run completes', async () => {
      const { split, edit, parts, seen, at } = setUp({ a: keyed(1, 2) });
      await split();
      edit({ a: keyed(2, 3) });
      let isBroken = true;
      intercept(fs, 'renameSync', (real, from, to) =>
        isBroken && to.includes('k=3') ? real('', to) : real(from, to),
      );
      await rejection(split());
      for (const where of [at('out'), at('out/k=2'), at('out/*/*.jsonl'), at('*/k=2/*')])
        expect((await rejection(collect(jsonLines(where)))).message).to.include('a job is changing');
      isBroken = false;
      await split();
      expect([seen, await parts()]).to.eql([[], [{ k: 2 }, { k: 3 }]]);
    });

    it('is never read as a mix of two versions, nor is a folder that is replaced whole', async () => {
      for (const job of [{}, { incremental: false, checkpoint: undefined }]) {
        const { split, edit, at } = setUp({ a: keyed(...range(80)) });
        await split(job);
        const read = async () => {
          for await (const { k, isNew } of jsonLines(at('out'))) {
            expect(isNew).to.equal(undefined);
            if (k !== 0) continue;
            edit({ a: toJsonLines(range(80).map((k) => ({ k, isNew: true }))) });
            await split(job);
          }
        };
        expect(await rejection(read()))
          .to.be.instanceOf(InputError)
          .with.property('message')
          .that.includes('while it was being read');
      }
    });

    it('is no success either if it changes while its paths are in use', async () => {
      for (const job of [{}, { incremental: false, checkpoint: undefined }]) {
        const { split, edit, at } = setUp({ a: keyed(1, 2) });
        await split(job);
        let version = 0;
        const action = async (path) => {
          if (!path.includes('k=1')) return path;
          edit({ a: toJsonLines([1, 2].map((k) => ({ k, version: ++version }))) });
          await split(job);
          return path;
        };
        const tasks = paths(at('out'));
        for (const use of [
          () => inProcess().run({ action, tasks }),
          () => inProcess().write({ action, tasks, to: lines(at('list')) }),
          async () => {
            for await (const path of tasks) await action(path);
          },
        ]) {
          const error = await rejection(use());
          expect(error).to.be.instanceOf(InputError);
          expect(error.message).to.include('while it was being read');
        }
        expect(existsSync(at('list'))).to.equal(false);
        expect(await inProcess().run({ action: (path) => path, tasks })).to.have.length(2);
      }
    });

    it('warns in every run of an outdated part that someone has changed, until that is gone', async () => {
      const warnings = watchWarnings();
      const { split, edit, at } = setUp({ a: keyed(1) });
      await split();
      const part = at(`out/${Object.keys(contentsOf(at('out'))).find((name) => name[0] === 'k')}`);
      appendFileSync(part, '\n');
      edit({ a: keyed(2) });
      for (const isThere of [true, true, false]) {
        if (!isThere) rmSync(part);
        await split();
      }
      expect((await warnings()).map(({ message }) => message.startsWith(part))).to.eql([true, true]);
      expect(readdirSync(at('out')).sort()).to.eql(['.fork-reactor-manifest', 'k=2']);
    });

    it("takes over a folder that was written whole, and refuses one with a user's files", async () => {
      const { split, parts, at } = setUp({ a: keyed(1) });
      folderWith({ notes: '' }, at('out'));
      expect(await rejection(split()))
        .to.be.instanceOf(OutputError)
        .with.property('message')
        .that.includes('holds notes');
      rmSync(at('out/notes'));
      for (const job of [
        { incremental: false, checkpoint: undefined },
        {},
        { incremental: false, checkpoint: undefined },
        {},
      ]) {
        await split(job);
        expect(await parts()).to.eql([{ k: 1 }]);
      }
    });
  });

  describe('with "keepRemoved"', () => {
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
  });

  it('notices a changed file that a worker has written itself', async () => {
    const { at, common, input } = setUp({ a: 'write', b: 'write too' });
    const write = () =>
      new Reactor().write({
        ...common,
        action: convert,
        tasks: paths(input),
        to: mirrored(at('out'), '*.x'),
      });
    await write();
    for (const [name, text] of [
      ['a.x', 'WRITE x'],
      ['b.x', 'write too x'],
    ])
      writeFileSync(at(`out/${name}`), text);
    expect([(await write()).files, textOf(at('out/a.x'))]).to.eql([counts(0, 1, 0, 1), 'write x']);
  });
});
