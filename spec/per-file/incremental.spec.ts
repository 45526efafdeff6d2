import fs, { cpSync, readFileSync, renameSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect } from 'chai';
import { CheckpointError, FailureLimitError, InputError, Reactor } from 'fork-reactor';
import { csv, jsonLines, lines, mirrored, partitioned, paths } from 'fork-reactor/files';
import { convert } from '../fixtures/actions.js';
import { intercept } from '../support/disk.js';
import { contentsOf, folderWith, streamOf, textOf, toJsonLines } from '../support/files.js';
import { linesOf, node, project, range, rejection, tempFolder, watchWarnings } from '../support/helpers.js';
import { carryOn, counts, inProcess, keyed, setUp } from '../support/incremental.js';

/** Runs the job into the project's folder, and into a new one without a checkpoint so far. */
async function expectAsFirstRun({ join: write, at }, tasks, to) {
  const fresh = tempFolder();
  await write({ tasks, to: to(at('out')) });
  await write({ tasks, to: to(join(fresh, 'out')), checkpoint: join(fresh, 'checkpoint') });
  const shown = (folder) => Object.entries(contentsOf(folder)).filter(([name]) => name[0] !== '.');
  expect(shown(at('out'))).to.eql(shown(join(fresh, 'out')));
}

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

  it('sees an edit right after a run, on a disk whose times are whole seconds', async () => {
    const { join, edit, at } = setUp({ a: 'one\n' });
    intercept(fs, 'statSync', (real, path, ...rest) => {
      const stats = real(path, ...rest);
      if (path === at('in/a')) for (const time of ['ctimeMs', 'mtimeMs']) stats[time] -= stats[time] % 2000;
      return stats;
    });
    await join();
    edit({ a: 'uno\n' });
    await join();
    expect(textOf(at('out'))).to.equal('uno\n');
  });

  it('fails, and leaves the output, if its checkpoint is deleted during the run', async () => {
    const { join, at } = setUp({ a: 'one\n' });
    await join();
    const error = await rejection(join({ action: () => (rmSync(at('checkpoint')), 'two') }));
    expect(error).to.be.instanceOf(CheckpointError);
    expect([error.message.includes('deleted during the run'), textOf(at('out'))]).to.eql([true, 'one\n']);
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

  it("does everything again for another option of a folder's files", async () => {
    const own = setUp({ a: toJsonLines([1, 2].map((n) => ({ k: 1, n }))) });
    const split = (file, options) => (folder) => partitioned(folder, file, { by: 'k', ...options });
    for (const targets of [
      [{}, { delimiter: ';' }].map((options) => (folder) => mirrored(folder, csv('*.csv', options))),
      [
        split(csv('p')),
        split(csv('q')),
        split(csv('q'), { maxFileMb: 9 / 2 ** 20 }),
        split(csv('q'), { by: 'n' }),
      ],
    ]) {
      for (const path of ['out', 'checkpoint']) rmSync(own.at(path), { recursive: true, force: true });
      for (const to of targets) await expectAsFirstRun(own, jsonLines(own.input), to);
    }
  });

  it('names its outputs anew when the folder that the inputs have in common is another', async () => {
    for (const to of [
      (folder) => mirrored(folder),
      (folder) => partitioned(folder, jsonLines('p'), { by: 'k' }),
    ]) {
      const own = setUp({ 'x/a': keyed(1), 'y/b': keyed(2) });
      for (const folders of [['in/x'], ['in/x', 'in/y'], ['in/x']])
        await expectAsFirstRun(own, jsonLines(folders.map((folder) => own.at(folder))), to);
    }
  });

  it('reads a file with new times only once', async () => {
    const { mirror, at } = setUp({ a: 'one' });
    await mirror();
    for (const path of ['in/a', 'out/a.x']) utimesSync(at(path), 5, 5);
    await mirror();
    const opened = [];
    for (const module of [fs, fs.promises])
      intercept(module, 'open', (real, path, ...rest) => (opened.push(basename(path)), real(path, ...rest)));
    expect((await mirror()).restored).to.equal(1);
    expect(opened).to.not.include('a').and.not.include('a.x');
  });

  it('gives stored results of any kind for the paths that have not changed', async () => {
    const { common, input, edit, seen } = setUp({ b: 'two', c: 'nothing' });
    const run = () => inProcess().run({ ...common, tasks: paths(input) });
    await run();
    edit({ a: 'one' });
    seen.length = 0;
    expect([await run(), seen]).to.eql([['one', 'two', undefined], ['a']]);
  });

  it('lists the failures of an unchanged file in a total under their new indexes', async () => {
    const { common, input, edit } = setUp({ a: 'x\n', c: 'y\nthrow\n' });
    const concat = (a, b) => a + b;
    const reduce = async () => {
      const job = { ...common, tasks: lines(input), initial: '', add: concat, merge: concat };
      let last;
      const total = await inProcess(carryOn).reduce({ ...job, onProgress: (progress) => (last = progress) });
      return [total, [...last.failedIndexes]];
    };
    expect(await reduce()).to.eql(['xy', [2]]);
    edit({ b: '1\n2\n3\n' });
    expect(await reduce()).to.eql(['x123y', [5]]);
  });

  it('leaves the rejects of all files in order when too many tasks have failed', async () => {
    const { join, edit, at } = setUp({ a: 'x\n', c: 'throw\n' });
    await join({}, carryOn);
    edit({ b: 'throw\ny\n', d: 'z\nthrow\n' });
    const error = await rejection(join({ rejects: at('rejects'), maxFailures: 2 }, carryOn));
    expect(error.message).to.include(at('rejects.partial'));
    const rejects = linesOf(at('rejects.partial')).map((line) => JSON.parse(line));
    expect(rejects.map(({ index, file }) => `${index} ${basename(file)}`)).to.eql(['1 b', '3 c', '5 d']);
    expect(textOf(at('out'))).to.equal('x\n');
  });

  it('keeps the text and the rejects of unchanged files through a compaction', async () => {
    const { join, edit, at, seen } = setUp({ a: `${'a'.repeat(9000)}\n`, b: 'x\nthrow\n' });
    await join({}, carryOn);
    const { size } = statSync(at('checkpoint'));
    edit({ a: 'a\n' });
    await join({}, carryOn);
    expect(statSync(at('checkpoint')).size).to.be.below(size / 2);
    rmSync(at('out'));
    await join({ rejects: at('rejects') }, carryOn);
    expect([seen, textOf(at('out')), JSON.parse(textOf(at('rejects'))).text]).to.eql([[], 'a\nx\n', 'throw']);
  });

  it('warns of a column that no record has, unless a file that was passed over may have it', async () => {
    const warnings = watchWarnings();
    const { join, edit, at, input } = setUp({ a: '{"x":1,"y":1}\n' });
    const write = () => join({ tasks: jsonLines(input), to: csv(at('out'), { columns: ['x', 'y', 'z'] }) });
    await write();
    edit({ b: '{"x":2}\n' });
    await write();
    expect((await warnings()).map(({ message }) => message.split(',')[0])).to.eql([
      'No record has the field "z"',
    ]);
  });
});
