import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { SerializationError } from 'fork-reactor';
import { csv, jsonLines, lines, mirrored, paths } from 'fork-reactor/files';
import { append, convert, echo, itemsOf } from '../fixtures/actions.js';
import { contentsOf, fileWith, folderWith, textOf, toJsonLines } from './files.js';
import { collect, linesOf, range, rejection, tempFile, tempFolder, valuesOf } from './helpers.js';

const ordersWith = (special) =>
  `id,count,does\n${range(3000)
    .map((id) => special[id] ?? `${id},${id % 3},`)
    .join('\n')}\n`;
const itemsWithout = (...failed) =>
  range(3000)
    .filter((id) => !failed.includes(id))
    .flatMap((id) => range(id % 3).map((item) => ({ id: `${id}`, item: item + 1 })));

/** What holds for records of files on every kind of pool. */
export function itServesFiles(create, itWithProcesses) {
  it('takes the paths of files as tasks, and makes a file of each', async () => {
    const folder = folderWith({
      'a.md': 'a',
      'b/c.md': 'write',
      'd.md': 'nothing',
      'e.md': 'throw',
      'f.md': 'both',
    });
    const names = ['a.md', 'b/c.md', 'd.md', 'e.md', 'f.md'].map((name) => join(folder, name));
    expect(await create().run({ action: echo, tasks: paths(folder) })).to.eql(names);
    const [out, rejects] = [tempFolder(), tempFile()];
    const job = { action: convert, tasks: paths(folder), to: mirrored(out, '*.html'), rejects };
    const summary = await create({ stopOnError: false }).write(job);
    expect(summary).to.eql({ succeeded: 3, failed: 2, restored: 0, written: 2 });
    expect(contentsOf(out)).to.eql({ 'a.html': 'A', 'b/c.html': 'write html' });
    expect(linesOf(rejects).map((line) => JSON.parse(line).file)).to.eql(names.slice(3));
  });

  it('does only the files that have changed, for each kind of job', async () => {
    const [folder, out] = [folderWith({ a: '1\n2\n', b: '3\n', c: '4\n' }), tempFolder()];
    const job = (name, tasks) => ({ action: echo, tasks, checkpoint: join(out, name), incremental: true });
    const totals = { initial: [], add: append, merge: (a, b) => [...a, ...b] };
    const night = async () => [
      await create().write({ ...job('1', lines(folder)), to: lines(join(out, 'all')) }),
      (await create().write({ ...job('2', paths(folder)), action: convert, to: mirrored(join(out, 'each')) }))
        .files,
      await create().reduce({ ...job('3', lines(folder)), ...totals }),
      (await create().reduce({ ...job('4', paths(folder)), ...totals })).map((path) => path.at(-1)),
      (await create().runSettled(job('5', paths(folder)))).map(({ restored }) => restored),
    ];
    await night();
    rmSync(join(folder, 'a'));
    folderWith({ b: '5\n', d: '6\n' }, folder);
    const files = { added: 1, changed: 1, removed: 1, unchanged: 1 };
    const summary = { succeeded: 3, failed: 0, restored: 1, written: 3, files };
    expect(await night()).to.eql([
      summary,
      files,
      ['5', '4', '6'],
      ['b', 'c', 'd'],
      [undefined, true, undefined],
    ]);
    expect([textOf(join(out, 'all')), contentsOf(join(out, 'each'))]).to.eql([
      '5\n4\n6\n',
      { b: '5\n', c: '4\n', d: '6\n' },
    ]);
  });

  it('makes a file of the records of each file', async () => {
    const folder = folderWith({ 'a.csv': 'x,y\n1,2\n', 'b/c.csv': 'z\n3\n4', 'd.csv': '' });
    const out = tempFolder();
    await create().write({ action: echo, tasks: csv(folder), to: mirrored(out, csv('*.tsv.gz')) });
    expect(contentsOf(out)).to.eql({ 'a.tsv.gz': 'x\ty\n1\t2\n', 'b/c.tsv.gz': 'z\n3\n4\n', 'd.tsv.gz': '' });
  });

  it('takes records of several files as tasks, each with the header of its own', async () => {
    const files = [fileWith('a.csv', 'x,y\n1,2\n3,4\n'), fileWith('b.csv', 'y;z\n5;6\n7\n')];
    const outcomes = await create().runSettled({ action: echo, tasks: csv(files) });
    const records = [
      { x: '1', y: '2' },
      { x: '3', y: '4' },
      { y: '5', z: '6' },
    ];
    expect(valuesOf(outcomes)).to.eql([...records, 'SerializationError']);
    expect(outcomes.map(({ task }) => task)).to.eql([...records, '7']);
    expect(outcomes[3].reason.location).to.eql({ file: files[1], line: 3 });
    expect(await collect(create().results({ action: echo, tasks: lines(files[0]) }))).to.eql([
      'x,y',
      '1,2',
      '3,4',
    ]);
  });

  it('writes in input order, retries a record, and rejects the ones that fail', async () => {
    const special = { 500: '500,2,throwOnce', 1001: '1001,2,throw', 2000: '2000,2' };
    const [input, to, rejects] = [fileWith('orders.csv', ordersWith(special)), tempFile(), tempFile()];
    const errors = [];
    const summary = await create({ stopOnError: false, retries: 1, retryDelayMs: 0 }).write({
      action: itemsOf,
      tasks: csv(input),
      to: jsonLines(to),
      rejects,
      onTaskError: (error) => errors.push(error),
    });
    const items = itemsWithout(1001, 2000);
    expect(summary).to.eql({ succeeded: 2998, failed: 2, restored: 0, written: items.length });
    expect(textOf(to)).to.equal(toJsonLines(items));

    const [thrown, malformed] = errors.sort((a, b) => a.index - b.index);
    expect([thrown.attempts, malformed.attempts]).to.eql([2, 1]);
    expect(malformed).to.be.instanceOf(SerializationError);
    expect(thrown.message).to.include(`${input}:1003`);
    expect(linesOf(rejects).map((line) => JSON.parse(line))).to.eql(
      [thrown, malformed].map(({ index, name, code, message }) => ({
        index,
        file: input,
        line: index + 2,
        text: special[index],
        error: { name, code, message },
      })),
    );
  });

  it('goes on from the record that stopped a write, once that is mended', async () => {
    const [to, checkpoint] = [tempFile('items.csv'), tempFile()];
    const write = (special) =>
      create().write({
        action: itemsOf,
        tasks: csv(fileWith('orders.csv', ordersWith(special))),
        to: csv(to),
        checkpoint,
      });
    expect(await rejection(write({ 50: '50,2,throw' }))).to.include({ index: 50 });
    expect(await write({})).to.include({ succeeded: 3000, restored: 50 });
    expect(textOf(to)).to.equal(
      `id,item\n${itemsWithout()
        .map(({ id, item }) => `${id},${item}\n`)
        .join('')}`,
    );
  });

  itWithProcesses('blames a crash in a write on its own record', async () => {
    const [input, to, rejects] = [
      fileWith('orders.csv', ordersWith({ 2500: '2500,1,exit' })),
      tempFile(),
      tempFile(),
    ];
    await create({ stopOnError: false }).write({
      action: itemsOf,
      tasks: csv(input),
      to: jsonLines(to),
      rejects,
    });
    expect(textOf(to)).to.equal(toJsonLines(itemsWithout(2500)));
    expect(JSON.parse(textOf(rejects))).to.nested.include({ line: 2502, 'error.name': 'WorkerCrashError' });
  });
}
