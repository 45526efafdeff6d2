import fs, { chmodSync, chownSync, existsSync, mkdirSync, readdirSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { InputError, OutputError, Reactor } from 'fork-reactor';
import { csv, jsonLines, lines, mirrored, paths } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { convert, echo, itemsOf } from '../fixtures/actions.js';
import { intercept } from '../support/disk.js';
import { contentsOf, folderWith, streamOf, textOf, toJsonLines } from '../support/files.js';
import {
  collect,
  linesOf,
  range,
  rejection,
  script,
  start,
  stdoutOf,
  tempFile,
  tempFolder,
  until,
} from '../support/helpers.js';

const inProcess = (options) => new Reactor({ pool: new InProcessPool(), ...options });
const carryOn = { stopOnError: false };

describe('paths', () => {
  it('lists as the readers do, also in a plain loop, and refuses what matches nothing', async () => {
    const folder = folderWith({ b: '', 'a/x.md': '', B: '', _hidden: '', '.hidden': '' });
    expect(await collect(paths(folder))).to.eql(['B', 'a/x.md', 'b'].map((name) => join(folder, name)));
    expect(await rejection(collect(paths(`${folder}/*.jpg`)))).to.be.instanceOf(InputError);
    expect(() => paths(process.stdin)).to.throw(TypeError, 'a path, a pattern');
  });

  it('names the file in an error and among the slowest tasks, and knows its total from the start', async () => {
    const folder = folderWith({ a: '', b: '', c: '' });
    const seen = [];
    const action = async (path) => {
      await until(() => seen.length > 0);
      if (path.endsWith('b')) throw new Error('no');
    };
    const [, { reason }] = await inProcess().runSettled({
      action,
      tasks: paths(folder),
      onProgress: (each) => seen.push(each),
    });
    expect(reason).to.include({
      message: `Task 1 (${join(folder, 'b')}) failed: Error: no`,
      task: join(folder, 'b'),
    });
    expect(seen[0]).to.include({ total: 3, succeeded: 0 });
    expect(seen.at(-1).slowest[0]).to.include({ index: 0, file: join(folder, 'a') });
  });

  it('serves `only`, `reduce`, and a `write` that goes on from its checkpoint', async () => {
    const folder = folderWith({ a: '', b: '', c: '' });
    const job = { action: (path) => path.at(-1), tasks: paths(folder) };
    expect(await collect(inProcess().results({ ...job, only: '0,2' }))).to.eql(['a', 'c']);
    const join = (a, b) => a + b;
    expect(await inProcess().reduce({ ...job, initial: '', add: join, merge: join })).to.equal('abc');
    const to = tempFile();
    const resumable = { ...job, to: lines(to), checkpoint: tempFile() };
    await inProcess().write(resumable);
    folderWith({ d: '' }, folder);
    expect([(await inProcess().write(resumable)).restored, textOf(to)]).to.eql([3, 'a\nb\nc\nd\n']);
  });
});

describe('mirrored', () => {
  async function mirror(where, name, job = {}) {
    const out = tempFolder();
    await inProcess().write({ action: () => '', tasks: paths(where), to: mirrored(out, name), ...job });
    return Object.keys(contentsOf(out));
  }

  it('names each output by its input, from the folder, the start of the pattern or the common folder', async () => {
    const folder = folderWith({ 'x/a/b.tar.gz': gzipSync(''), 'x/c.d.txt': '', 'x/$&': '', 'y/e.txt': '' });
    const action = () => gzipSync('');
    expect(await mirror(`${folder}/x`, undefined, { action })).to.eql(['$&', 'a/b.tar.gz', 'c.d.txt']);
    expect(await mirror(`${folder}/x`, '*.o')).to.eql(['$&.o', 'a/b.o', 'c.d.o']);
    expect(await mirror(`${folder}/x`, '**.o')).to.eql(['$&.o', 'a/b.tar.gz.o', 'c.d.txt.o']);
    expect(await mirror(`${folder}/*/*.txt`, '*/index.html')).to.eql(['x/c.d/index.html', 'y/e/index.html']);
    expect(await mirror([`${folder}/x/a`, `${folder}/x/c.d.txt`], '*')).to.eql(['a/b', 'c.d']);
    expect(await mirror(`${folder}/y/e.txt`)).to.eql(['e.txt']);
  });

  it('takes text, bytes or a written file, and says what to return for anything else', async () => {
    const does = ['both', 'bytes', 'nothing', 'object', 'text', 'write'];
    const folder = folderWith(Object.fromEntries(does.map((text) => [text, text])));
    const [out, errors] = [tempFolder(), []];
    const job = {
      action: convert,
      tasks: paths(folder),
      to: mirrored(out, '*.tar.xz'),
      onTaskError: (error) => errors.push(error),
    };
    await inProcess(carryOn).write(job);
    expect(contentsOf(out)).to.eql({
      'bytes.tar.xz': '\x01\x02',
      'text.tar.xz': 'TEXT',
      'write.tar.xz': 'write xz',
    });
    expect(errors.map(({ message }) => /has both|it is an Object/.exec(message)[0])).to.eql([
      'has both',
      'it is an Object',
    ]);
    for (const { message } of errors)
      expect(message).to.include("Return the file's content as a string or bytes");
  });

  it('gives no other job an outputPath', async () => {
    const action = (_, context) => [context.outputPath, 'outputPath' in { ...context }];
    expect(await inProcess().run({ action, tasks: paths(folderWith({ a: '' })) })).to.eql([
      [undefined, false],
    ]);
  });

  it('leaves no half of a file after a throw, a crash, a timeout or a retry', async () => {
    const folder = folderWith({ a: 'throw', b: 'die', c: 'hang', d: 'flaky', e: 'fine' });
    const out = folderWith({ 'a.x': 'earlier', mine: 'mine' });
    const retryIf = ({ index }) => index === 3;
    const reactor = new Reactor({ ...carryOn, resultTimeoutMs: 1000, retries: 1, retryDelayMs: 0, retryIf });
    await reactor.write({ action: convert, tasks: paths(folder), to: mirrored(out, '*.x') });
    expect(contentsOf(out)).to.eql({ 'a.x': 'earlier', 'd.x': 'flaky x', 'e.x': 'FINE', mine: 'mine' });
  });

  for (const signal of ['SIGINT', 'SIGKILL'])
    it(`shows each file while an earlier one is still running, and leaves nothing else after ${signal}`, async () => {
      const [folder, out] = [folderWith({ a: 'hang', b: 'b' }), tempFolder()];
      const { child, done } = script(`
        import { mirrored, paths } from 'fork-reactor/files';
        await new Reactor({ parallelism: 2 }).write({ action: actions.convert, tasks: paths('${folder}'), to: mirrored('${out}') });`);
      await until(() => existsSync(join(out, 'b')));
      child.kill(signal);
      await done;
      await until(() => readdirSync(out).length === 1);
      expect(contentsOf(out)).to.eql({ b: 'B' });
    });

  it("clears away what a dead run has left, and not a live run's files", async () => {
    const folder = folderWith({ a: 'a' });
    const out = folderWith({ '.fork-reactor-0123abcd.partial/x/0-1.png': 'half', '.fork-reactor-mine': '' });
    const action = async (_, { outputPath }) => {
      fs.writeFileSync(outputPath, 'outer');
      await inProcess().write({ action: () => 'inner', tasks: paths(folder), to: mirrored(out, '*.2') });
    };
    await inProcess().write({ action, tasks: paths(folder), to: mirrored(out, '*.1') });
    expect(contentsOf(out)).to.eql({ '.fork-reactor-mine': '', 'a.1': 'outer', 'a.2': 'inner' });
  });

  it('keeps the mode and the owner of a file that it replaces', async () => {
    const [folder, out] = [folderWith({ a: 'a' }), folderWith({ a: 'old' })];
    const uid = process.getuid() || 1234;
    chownSync(join(out, 'a'), uid, -1);
    chmodSync(join(out, 'a'), 0o640);
    await inProcess().write({ action: convert, tasks: paths(folder), to: mirrored(out) });
    expect(statSync(join(out, 'a'))).to.include({ uid, mode: 0o100640, size: 1 });
  });

  it('writes into a folder of the output that lies on another disk', async function () {
    if (!existsSync('/dev/shm') || statSync('/dev/shm').dev === statSync(tempFolder()).dev) this.skip();
    const [folder, out, other] = [
      folderWith({ 'far/a': 'a' }),
      tempFolder(),
      fs.mkdtempSync('/dev/shm/spec-'),
    ];
    try {
      symlinkSync(other, join(out, 'far'));
      await inProcess().write({ action: convert, tasks: paths(folder), to: mirrored(out) });
      expect(contentsOf(other)).to.eql({ a: 'A' });
    } finally {
      fs.rmSync(other, { recursive: true });
    }
  });

  it('ends the run if a file that a worker has written is not there, or the disk is full', async () => {
    const job = () => ({ action: convert, tasks: paths(folderWith({ a: 'a' })), to: mirrored(tempFolder()) });
    let fault;
    intercept(fs, 'writeFileSync', (real, path, ...rest) =>
      path.includes('.partial') ? fault() : real(path, ...rest),
    );
    fault = () => undefined;
    const unseen = await rejection(inProcess(carryOn).write(job()));
    expect(unseen)
      .to.be.instanceOf(OutputError)
      .with.property('message')
      .that.includes("needs the client's disk");
    fault = () => {
      throw Object.assign(new Error('no space'), { code: 'ENOSPC' });
    };
    expect((await rejection(inProcess(carryOn).write(job()))).message).to.include('the disk is full');
  });

  it('writes records as for one file: in order, from generators, with rejects in the order of the input', async () => {
    const rows = (from, count) =>
      range(count).map((n) => ({ id: from + n, count: n % 3, does: n === 7 ? 'throw' : '' }));
    const files = { 'a.jsonl': rows(0, 30_000), 'b.jsonl': rows(1e5, 9), 'c.jsonl': [] };
    const folder = folderWith(
      Object.fromEntries(Object.entries(files).map(([name, all]) => [name, toJsonLines(all)])),
    );
    const [out, one, rejects, expected] = [tempFolder(), tempFile(), tempFile(), tempFile()];
    const [reactor, job] = [new Reactor(carryOn), { action: itemsOf, tasks: jsonLines(folder) }];
    const summary = await reactor.write({ ...job, to: mirrored(out, jsonLines('*.jsonl.gz')), rejects });
    expect(summary).to.eql(await reactor.write({ ...job, to: jsonLines(one), rejects: expected }));
    expect(Object.keys(contentsOf(out))).to.eql(['a.jsonl.gz', 'b.jsonl.gz', 'c.jsonl.gz']);
    expect(Object.values(contentsOf(out)).join('')).to.equal(textOf(one));
    expect([textOf(rejects), linesOf(rejects).length]).to.eql([textOf(expected), 2]);
  });

  it('gives an empty CSV its stated header, and writes records as they were read if no format is given', async () => {
    const [folder, stated, same] = [
      folderWith({ 'a.csv': 'x;y\n1;2\n', 'b.csv': '' }),
      tempFolder(),
      tempFolder(),
    ];
    await inProcess().write({
      action: echo,
      tasks: csv(folder),
      to: mirrored(stated, csv('*.csv', { columns: ['y'] })),
    });
    await inProcess().write({ action: echo, tasks: csv(folder, { delimiter: ';' }), to: mirrored(same) });
    expect(contentsOf(stated)).to.eql({ 'a.csv': 'y\n2\n', 'b.csv': 'y\n' });
    expect(contentsOf(same)).to.eql({ 'a.csv': 'x;y\n1;2\n', 'b.csv': '' });
  });

  it('shows no part of a file of records when the run stops within it', async () => {
    const [folder, out] = [folderWith({ a: '1\n', b: '1\n{\n' }), tempFolder()];
    await rejection(inProcess().write({ action: echo, tasks: jsonLines(folder), to: mirrored(out) }));
    expect(contentsOf(out)).to.eql({ a: '1\n' });
  });

  it('refuses before the first task what could not work, and names the files', async () => {
    const folder = folderWith({
      'in/a.jpg': '',
      'in/a.png': '',
      'two/a.x': '',
      'two/a/b.x': '',
      't/a.tsv': '',
    });
    const at = (name) => join(folder, name);
    symlinkSync(at('in'), at('link'));
    mkdirSync(at('out'));
    const action = () => expect.fail('a task has run');
    for (const [job, message] of [
      [{ to: mirrored(at('out'), '*.webp') }, /a\.jpg and .*a\.png would have the same output, .*a\.webp/],
      [{ to: mirrored(at('link')) }, /which is the input .*in\/a\.jpg/],
      [
        { tasks: paths(at('in/*.jpg')), to: mirrored(at('in'), '*.small.jpg') },
        /a\.small\.jpg, which the next run would read/,
      ],
      [{ to: mirrored(at('in/deep/er')) }, /the next run would read/],
      [
        { tasks: paths(at('two')), to: mirrored(at('out'), '*') },
        /is the output of .*a\.x, and the folder for/,
      ],
      [{ rejects: at('out/a.jpg') }, /which "rejects" needs too/],
      [{ tasks: ['a.jpg'] }, /"tasks" must be files/],
      [{ tasks: lines(streamOf('a')) }, /the stream is a stream or a pipe/],
      [{ tasks: lines(at('in')), only: '0' }, /a part of it/],
      [{ tasks: csv(at('t')) }, /would be written with commas/],
      [{ checkpoint: tempFile() }, /needs "incremental: true"/],
    ]) {
      const error = await rejection(
        inProcess(carryOn).write({ action, tasks: paths(at('in')), to: mirrored(at('out')), ...job }),
      );
      expect(error).to.be.instanceOf(TypeError).with.property('message').that.matches(message);
    }
    for (const name of ['../*.x', '/*.x', 'a/../../*', '', lines('../*')])
      expect(() => mirrored('out', name)).to.throw(TypeError);
    expect(readdirSync(at('out'))).to.eql([]);
  });

  it('refuses two spellings of one name only where the disk ignores case', async () => {
    const folder = folderWith({ 'A.x': '', 'a.x': '' });
    expect(await mirror(folder)).to.eql(['A.x', 'a.x']);
    intercept(fs, 'existsSync', (real, path) => real(path) || real(path.replace(/a\.x$/, 'A.x')));
    expect((await rejection(mirror(folder))).message).to.include('this disk takes A.x and a.x for one name');
  });

  it('needs few descriptors for many files', async () => {
    const folder = folderWith(Object.fromEntries(range(600).map((n) => [n, `${n}\n`])));
    const [a, b] = [tempFolder(), tempFolder()];
    const code = `
      import { Reactor } from 'fork-reactor';
      import { lines, mirrored, paths } from 'fork-reactor/files';
      await new Reactor({ parallelism: 2 }).write({ action: () => '', tasks: paths('${folder}'), to: mirrored('${a}') });
      await new Reactor({ parallelism: 2 }).write({ action: () => '', tasks: lines('${folder}'), to: mirrored('${b}') });`;
    await stdoutOf(
      start('sh', [
        '-c',
        'ulimit -n 128; exec "$@"',
        'sh',
        process.execPath,
        '--input-type=module',
        '-e',
        code,
      ]),
    );
    expect([readdirSync(a).length, readdirSync(b).length]).to.eql([600, 600]);
  });
});
