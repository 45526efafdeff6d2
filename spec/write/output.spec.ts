import {
  chmodSync,
  existsSync,
  lstatSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { PassThrough, Writable } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import { InputError, OutputError, Reactor } from 'fork-reactor';
import { csv, jsonLines, lines } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { add5, echo } from '../fixtures/actions.js';
import { watchDisk } from '../support/disk.js';
import { fileWith, textOf, toJsonLines } from '../support/files.js';
import {
  inbox,
  linesOf,
  range,
  rejection,
  script,
  stdoutOf,
  tempFile,
  tempFolder,
} from '../support/helpers.js';

const inProcess = (options) => new Reactor({ pool: new InProcessPool(), ...options });
const besides = (path) => readdirSync(dirname(path));

describe("write's output", () => {
  beforeEach(() => void watchDisk());

  it('has the same bytes with any number of workers and with a checkpoint, also compressed', async () => {
    const tasks = range(12_000);
    const action = (n) =>
      n < 2000 ? undefined : n % 7 ? { n, sine: Math.sin(n), text: 'x'.repeat(n % 500) } : { text: 'é', n };
    const files = [];
    for (const [parallelism, checkpoint] of [[1], [3, tempFile()]]) {
      const path = tempFile('out.csv.gz');
      await new Reactor({ parallelism }).write({ action, tasks, to: csv(path), checkpoint });
      expect(besides(path)).to.eql(['out.csv.gz']);
      files.push(readFileSync(path));
    }
    expect(files[0].equals(files[1])).to.equal(true);
    const rows = tasks
      .flatMap((n) => action(n) ?? [])
      .map(({ n, sine = '', text }) => `${n},${sine},${text}\n`);
    expect(gunzipSync(files[0]).toString() === `n,sine,text\n${rows.join('')}`).to.equal(true);
  });

  it('adds one listener to the process, however many runs write at once, and takes it away', async () => {
    const [before, counts] = [process.listenerCount('exit'), []];
    const action = () => counts.push(process.listenerCount('exit'));
    await Promise.all(
      range(6).map(() =>
        inProcess().write({ action, tasks: [0], to: lines(tempFile()), rejects: tempFile() }),
      ),
    );
    expect([Math.max(...counts), process.listenerCount('exit')]).to.eql([before + 1, before]);
  });

  it("leaves yesterday's file as it was, and no other, however the run fails", async () => {
    const path = fileWith('out.jsonl', 'yesterday');
    const job = { action: add5, tasks: range(100), to: jsonLines(path), rejects: `${path}.rejects` };
    const controller = new AbortController();
    for (const [change, message] of [
      [{ tasks: [...range(100), 'x'] }, 'Task 100'],
      [{ tasks: jsonLines(fileWith('in', Buffer.from('1\né\n', 'latin1'))) }, 'not UTF-8'],
      [
        { action: (n) => n === 50 && controller.abort(new Error('enough')), signal: controller.signal },
        'enough',
      ],
      [
        { onProgress: async ({ succeeded }) => succeeded === 100 && Promise.reject(new Error('too late')) },
        'too late',
      ],
    ]) {
      expect((await rejection(inProcess().write({ ...job, ...change }))).message).to.include(message);
      expect([textOf(path), besides(path)]).to.eql(['yesterday', ['out.jsonl']]);
    }
    await script(`import { lines } from 'fork-reactor/files';
      await new Reactor().write({ action: (n, { notify }) => notify(), tasks: [1], to: lines(${JSON.stringify(path)}), onMessage: () => process.exit() })`)
      .done;
    expect([textOf(path), besides(path)]).to.eql(['yesterday', ['out.jsonl']]);
  });

  it('creates its folder, follows a link, keeps the permissions, and may replace its own input', async () => {
    const nested = join(tempFolder(), 'a/b/out');
    await inProcess().write({ action: add5, tasks: [1], to: jsonLines(nested) });
    chmodSync(nested, 0o640);
    const link = tempFile();
    symlinkSync(nested, link);
    await inProcess().write({ action: add5, tasks: jsonLines(link), to: jsonLines(link) });
    expect([textOf(nested), statSync(nested).mode & 0o777, lstatSync(link).isSymbolicLink()]).to.eql([
      '11\n',
      0o640,
      true,
    ]);
  });

  it('gives the rejects of tasks from no file their text, and leaves none from an earlier run', async () => {
    const job = { action: add5, to: jsonLines(tempFile()), rejects: tempFile() };
    await inProcess({ stopOnError: false }).write({ ...job, tasks: [1, 'x', { n: 1 }, () => 0] });
    const rejects = linesOf(job.rejects).map((line) => JSON.parse(line));
    expect(rejects.map(({ index, text }) => [index, text])).to.eql([
      [1, 'x'],
      [2, '{"n":1}'],
      [3, '[Function (anonymous)]'],
    ]);
    await inProcess({ stopOnError: false }).write({ ...job, tasks: [1] });
    expect(textOf(job.rejects)).to.equal('');
  });

  it('keeps half a surrogate pair out of the rejects', async () => {
    const action = (text) => Promise.reject(new Error(`bad ${text.slice(0, 3)}`));
    const job = { action, tasks: ['hi😀', 'no\ud83d'], to: jsonLines(tempFile()), rejects: tempFile() };
    await inProcess({ stopOnError: false }).write(job);
    const rejects = linesOf(job.rejects).map((line) => JSON.parse(line));
    expect(rejects.map(({ text, error }) => [text, error.message.slice(-3)])).to.eql([
      ['hi😀', 'hi\ufffd'],
      ['no\ufffd', 'no\ufffd'],
    ]);
  });

  it('refuses a second run on the same file, and notices when its partial file is deleted', async () => {
    const [path, started] = [tempFile(), inbox()];
    let open;
    const action = () => new Promise((resolve) => started.add((open = resolve)));
    const first = inProcess().write({ action, tasks: [1], to: lines(path) });
    await started.count(1);
    expect(
      (await rejection(inProcess().write({ action: echo, tasks: [1], to: lines(path) }))).message,
    ).to.include('a live run');
    rmSync(`${path}.partial`);
    open('x');
    expect(await rejection(first))
      .to.be.instanceOf(OutputError)
      .and.include({ code: 'ERR_OUTPUT' });
    expect(existsSync(path)).to.equal(false);
  });

  it('refuses what cannot work before any task runs', async () => {
    const path = fileWith('in', '1\n');
    for (const [change, message] of [
      [{ to: undefined }, 'write needs "to"'],
      [{ to: 'out.jsonl' }, "jsonLines('out.jsonl')"],
      [{ to: lines([path, path]) }, 'one file'],
      [{ to: lines(path, { encoding: 'latin1' }) }, 'UTF-8'],
      [{ to: lines(tempFolder()) }, 'a folder'],
      [{ to: lines(join(path, 'out')) }, 'its folder'],
      [{ key: String, checkpoint: tempFile() }, '"key" must be left out'],
      [{ to: lines(new PassThrough()), checkpoint: tempFile() }, 'cannot have a "checkpoint"'],
      [{ to: lines('/dev/null'), checkpoint: tempFile() }, 'cannot have a "checkpoint"'],
      [{ to: lines(path), checkpoint: tempFile() }, '"to" and "tasks" need the same file'],
      [{ to: lines(`${path}.gz`), checkpoint: `${path}.gz.partial-tail` }, 'need the same file'],
      [{ rejects: path }, '"rejects" and "tasks" need the same file'],
      [{ to: lines(`${path}.out`), checkpoint: `${path}.out` }, '"to" and "checkpoint" need the same file'],
    ]) {
      const job = { action: () => expect.fail(), tasks: lines(path), to: lines(tempFile()), ...change };
      expect((await rejection(inProcess().write(job))).message).to.include(message);
    }
    expect([textOf(path), besides(path)]).to.eql(['1\n', ['in']]);
  });
});

describe('write to a stream', () => {
  it('ends a Node or web stream, and leaves stdout open', async () => {
    const [node, web] = [new PassThrough(), new TransformStream()];
    for (const [to, text] of [
      [node, new Response(ReadableStream.from(node)).text()],
      [web.writable, new Response(web.readable).text()],
    ]) {
      await inProcess().write({ action: echo, tasks: range(3), to: jsonLines(to) });
      expect(await text).to.equal(toJsonLines(range(3)));
    }
    const program = script(`import { lines } from 'fork-reactor/files';
      await new Reactor().write({ action: actions.add5, tasks: [1, 2, 'x'], to: lines(process.stdout) }).catch(() => {});
      await new Reactor().write({ action: actions.echo, tasks: lines(process.stdin), to: lines(process.stdout) });
      console.log('open', process.stdout.listenerCount('close'))`);
    program.child.stdin.end('a\nb');
    expect(await stdoutOf(program)).to.match(/^6\n7\na\nb\nopen 0\n$/);
  });

  it('destroys it when the run fails, and fails when it does', async () => {
    const to = new PassThrough();
    expect(
      await rejection(inProcess().write({ action: echo, tasks: lines(tempFile()), to: lines(to) })),
    ).to.be.instanceOf(InputError);
    expect(to).to.include({ destroyed: true, writableEnded: false });

    const broken = new Writable({ write: (_chunk, _encoding, done) => done(new Error('the upload failed')) });
    for (const [where, message] of [
      [broken, 'the upload failed'],
      ['/dev/full', 'the disk is full'],
    ]) {
      const error = await rejection(inProcess().write({ action: echo, tasks: range(10), to: lines(where) }));
      expect(error).to.be.instanceOf(OutputError);
      expect(error.message).to.include(message);
    }
  });
});
