import { renameSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { csv, jsonLines, lines, partitioned, paths } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { echo } from '../fixtures/actions.js';
import { folderWith, textOf, toJsonLines } from '../support/files.js';
import { collect, rejection, tempFile, watchWarnings } from '../support/helpers.js';

const inProcess = () => new Reactor({ pool: new InProcessPool() });
const TABLE = 'id,n\n1,2\n';
const ROW = { id: '1', n: '2' };

describe('a folder with files that do not belong', () => {
  for (const [stray, files, below = ''] of [
    ['README.md', { 'README.md': 'Orders\nof May\n' }],
    ['a.csv~', { 'a.csv~': TABLE }],
    ['a.csv.bak', { 'a.csv.bak': TABLE }, '/*'],
    ['README.csv', { 'README.csv': 'note\nx\n' }],
    ['about.txt', { '0/about.txt': 'Orders\nof May\n' }],
    ['xab', { xab: 'x,y\nz,w\n', xac: 'u,v\nz,w\n' }],
    ['c.csv', { 'c.csv': 'x,y\nz,w\n' }],
    ['_old.csv', { '_old.csv': TABLE }, '/*.csv'],
  ]) {
    it(`gives one warning for ${stray}, with a pattern that reads just the others`, async () => {
      const warnings = watchWarnings();
      const folder = folderWith({ 'a.csv': TABLE, 'b.csv': TABLE, ...files });
      expect(await collect(csv(folder + below))).to.have.length.above(2);
      const [{ message }] = await warnings();
      expect(message.split(' ')[0]).to.include(stray);
      expect(await collect(csv(/read '(.*)'\.$/.exec(message)[1]))).to.eql([ROW, ROW]);
      expect(await warnings()).to.have.length(1);
    });
  }

  it('gives none for paths, rotated logs, files of one kind, columns that drift, or a spelt underscore', async () => {
    const warnings = watchWarnings();
    await collect(paths(folderWith({ 'README.md': '', 'a.csv': '' })));
    await collect(lines(folderWith({ 'a.log': '', 'a.log.1': '', 'a.log-20260101': '', messages: '' })));
    await collect(jsonLines(folderWith({ 'a.bak': '', 'b.bak': '' })));
    await collect(csv(folderWith({ 'a.csv': TABLE, 'b.csv': '', 'c.tsv': 'n\tm\n1\t2', d: 'm,k\n1,2' })));
    expect(await collect(csv(`${folderWith({ '_a.csv': TABLE })}/{_,}*.csv`))).to.eql([ROW]);
    expect(await warnings()).to.eql([]);
  });

  it("leaves out Spark's own files as a pattern too, unless that names them", async () => {
    const folder = folderWith({ a: 'a', _SUCCESS: 's', '_temporary/0/a': 't', '_delta_log/0': 'd' });
    for (const below of ['', '/*', '/**', '/**/a'])
      expect(await collect(lines(folder + below))).to.eql(['a']);
    expect(await collect(lines(`${folder}/_*`))).to.eql(['s']);
  });
});

describe('pathKeys', () => {
  it('adds the fields that a record lacks, unescaped, in workers too', async () => {
    const folder = folderWith({
      'land=de/city=K%C3%B6ln %2F 5%/a=b.jsonl': toJsonLines([{ id: 1 }, { land: 7 }, [1], null]),
      'land=NULL/%5F_proto__=/a': '{}',
      'land=__HIVE_DEFAULT_PARTITION__/a': '{}',
    });
    const city = 'Köln / 5%';
    const expected = [
      { land: null, ['__proto__']: '' },
      { land: null },
      { id: 1, land: 'de', city },
      { land: 7, city },
      [1],
      null,
    ];
    const tasks = jsonLines(folder, { pathKeys: true });
    expect(await collect(tasks)).to.eql(expected);
    expect(await new Reactor().run({ action: echo, tasks })).to.eql(expected);
  });

  it('is named by a warning if it would add a field, and only then', async () => {
    const warnings = watchWarnings();
    const folder = folderWith({ 'land=de/a.csv': TABLE, 'n=2/a.csv': TABLE, 'land=de/a.jsonl': '{"id":1}' });
    const ours = tempFile('ours');
    const to = partitioned(ours, csv('part.csv'), { by: 'land' });
    await inProcess().write({ action: echo, tasks: [{ land: 'de', id: 1 }], to });
    await collect(csv(ours));
    await collect(csv(`${folder}/n=2`));
    await collect(lines(`${folder}/n=2`));
    for (const pathKeys of [false, true]) await collect(csv(`${folder}/*/*.csv`, { pathKeys }));
    expect(await warnings()).to.eql([]);
    expect(await collect(csv(`${folder}/*/*.csv`))).to.eql([ROW, ROW]);
    await collect(jsonLines(`${folder}/land=de/a.jsonl`));
    expect((await warnings()).filter(({ message }) => /"land".*"pathKeys"/.test(message))).to.have.length(2);
  });

  it('lets a checkpoint notice that a key has changed, and an incremental job that it was set', async () => {
    const [folder, out] = [folderWith({ 'land=de/a.csv': TABLE }), tempFile('out.csv')];
    const write = (pathKeys, more) =>
      inProcess().write({ action: echo, tasks: csv(folder, { pathKeys }), to: csv(out), ...more });
    const [once, nightly] = [{ checkpoint: tempFile() }, { checkpoint: tempFile(), incremental: true }];
    await write(true, once);
    renameSync(join(folder, 'land=de'), join(folder, 'land=fr'));
    expect((await rejection(write(true, once))).message).to.include('changed');
    watchWarnings();
    await write(undefined, nightly);
    expect((await write(false, nightly)).files).to.include({ unchanged: 1 });
    await write(true, nightly);
    expect(textOf(out)).to.equal('id,n,land\n1,2,fr\n');
  });

  it('is refused where there are no fields to add to', async () => {
    expect(() => lines('a', { pathKeys: true })).to.throw(TypeError, 'pathKeys');
    expect(() => csv('a', { pathKeys: true, header: false })).to.throw(TypeError, '"columns"');
    const to = csv(tempFile(), { pathKeys: true });
    expect((await rejection(inProcess().write({ action: echo, tasks: [], to }))).message).to.include(
      'for reading',
    );
  });
});

describe('a folder that partitioned has written', () => {
  const write = (folder, tasks, options) =>
    inProcess().write({ action: echo, tasks, to: partitioned(folder, jsonLines('part.json'), options) });

  it('is read back if it has no records, or one that is an array of objects', async () => {
    const warnings = watchWarnings();
    for (const records of [[], [[{ a: 4 }, { a: 5 }]]]) {
      const folder = tempFile('out');
      await write(folder, records, { maxFileMb: 1 });
      for (const tasks of [jsonLines(folder), jsonLines(`${folder}/*.json`)])
        expect(await inProcess().run({ action: echo, tasks })).to.eql(records);
    }
    expect(await warnings()).to.eql([]);
  });

  it('is not mixed with its next version when it is reached by links, or by the names of its files', async () => {
    const [folder, links] = [tempFile('out'), folderWith({})];
    const version = (v) =>
      write(
        folder,
        ['a', 'b'].map((key) => ({ key, v, pad: 'x'.repeat(300_000) })),
        { by: 'key' },
      );
    await version(0);
    for (const key of 'ab') symlinkSync(join(folder, `key=${key}`), join(links, key));
    for (const where of [links, await collect(paths(folder))]) {
      const records = jsonLines(where)[Symbol.asyncIterator]();
      await version((await records.next()).value.v + 1);
      expect((await rejection(records.next())).message).to.include('a job has changed');
    }
  });
});
