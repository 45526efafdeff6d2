import { execFileSync } from 'node:child_process';
import {
  appendFileSync,
  closeSync,
  openSync,
  readFileSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import * as zlib from 'node:zlib';
import { expect } from 'chai';
import { InputError, OutputError, Reactor } from 'fork-reactor';
import { lines } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { echo } from '../fixtures/actions.js';
import { fileWith, folderOfNames } from '../support/files.js';
import { collect, range, rejection, start, tempFile } from '../support/helpers.js';

const write = (job) => new Reactor({ pool: new InProcessPool() }).write({ action: echo, ...job });

describe('files on a disk', () => {
  it('come from a folder or a pattern in the order of their paths', async () => {
    const folder = folderOfNames(
      'b.txt',
      'B.log',
      'a/x.txt',
      '[b].txt',
      '_done',
      '.git/x.txt',
      'c.partial-new/x.txt',
    );
    expect(await collect(lines(folder))).to.eql(['B.log', '[b].txt', 'a/x.txt', 'b.txt']);
    expect(await collect(lines(`${folder}/**/*.txt`))).to.eql(['[b].txt', 'a/x.txt', 'b.txt']);
    expect(await collect(lines(`${folder}/[b].txt`))).to.eql(['[b].txt']);
    expect(await rejection(collect(lines(`${folder}/*.csv`)))).to.be.instanceOf(InputError);
  });

  it("never include the run's own", async () => {
    const folder = folderOfNames('a.txt');
    const own = join(folder, 'own.txt');
    for (const where of [folder, `${folder}/*.txt`])
      for (const job of [{ to: lines(own) }, { checkpoint: own }])
        expect(
          (await rejection(write({ tasks: lines(where), to: lines(tempFile()), ...job }))).message,
        ).to.include('would read');
    await write({ tasks: lines(folder), to: lines(join(folder, '_own.txt')) });
  });

  it('tell an action where its record is', async () => {
    const path = fileWith('a.txt', 'x\ny\n');
    const run = (tasks) => new Reactor().run({ action: (_, context) => ({ ...context }).location, tasks });
    expect(await run(lines(path))).to.eql([1, 2].map((line) => ({ file: path, line })));
    expect(await run([0])).to.eql([undefined]);
  });

  it('may grow while they are read, but not shrink', async () => {
    const countAfter = async (change) => {
      const path = fileWith('a.txt', `${'x'.repeat(999)}\n`.repeat(4000));
      let count = 0;
      for await (const line of lines(path)) if (line && count++ === 0) change(path);
      return count;
    };
    expect(await countAfter((path) => appendFileSync(path, 'y\n'))).to.equal(4001);
    for (const change of [
      (path) => truncateSync(path, 2_000_500),
      (path) => writeFileSync(path, 'z\n'.repeat(3e6)),
    ])
      expect((await rejection(countAfter(change))).message).to.include('truncated');
  });

  it('let the process end after a failure, although a pipe is idle', async () => {
    const fifo = tempFile();
    execFileSync('mkfifo', [fifo]);
    const fd = openSync(fifo, 'r+');
    writeSync(fd, 'a\n');
    const code = `const { lines } = require('./dist/lib/files'), { Reactor } = require('./dist/lib');
      new Reactor().run({ action: () => { throw 1; }, tasks: lines(process.env.FIFO) }).catch((error) => console.log(error.name));`;
    const { stdout } = await start(process.execPath, ['-e', code], { env: { FIFO: fifo } }).done;
    closeSync(fd);
    expect(stdout).to.equal('TaskError\n');
  });

  it('are not taken for the program when `node -e` has one as its argument', async () => {
    const fifo = tempFile();
    execFileSync('mkfifo', [fifo]);
    const code = `const { lines } = require('./dist/lib/files'), { Reactor } = require('./dist/lib');
      new Reactor().run({ action: (line) => line, tasks: lines(process.argv[1]) }).then((all) => console.log(all.length));`;
    const { done } = start(process.execPath, ['-e', code, fifo]);
    await writeFile(fifo, 'a line of a few words\n'.repeat(100_000));
    expect((await done).stdout).to.equal('100000\n');
  });

  it('never have a name that promises a compression which they lack', async () => {
    for (const name of ['a.xz', 'a.csv.br', ...('zstdCompress' in zlib ? [] : ['a.zst'])])
      expect(await rejection(write({ tasks: ['a'], to: lines(tempFile(name)) }))).to.be.instanceOf(
        OutputError,
      );
  });

  it('hold the same zstd after a resumed run, and are refused when cut off', async function () {
    if (!('zstdCompress' in zlib)) this.skip();
    const tasks = range(3000).map((n) => String(n).repeat(300));
    const [whole, path, checkpoint] = [tempFile('a.zst'), tempFile('b.zst'), tempFile()];
    await write({ tasks, to: lines(whole) });
    await rejection(write({ tasks: tasks.with(2000, 'a\nb'), to: lines(path), checkpoint }));
    expect(await write({ tasks, to: lines(path), checkpoint })).to.include({ restored: 2000 });
    expect(readFileSync(path).equals(readFileSync(whole))).to.equal(true);
    expect(await collect(lines(path))).to.eql(tasks);
    truncateSync(path, readFileSync(path).length - 2);
    expect((await rejection(collect(lines(path)))).message).to.include('cut off');
  });
});
