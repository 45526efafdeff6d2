import childProcess from 'node:child_process';
import fs, { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import fc from 'fast-check';
import { csv, jsonLines, lines, partitioned } from '../../lib/files/index.js';
import { intercept, watchDisk } from '../support/disk.js';
import { textOf } from '../support/files.js';
import {
  collect,
  jsonOf,
  linesOf,
  range,
  rejection,
  script,
  tempFile,
  tempFolder,
  watchWarnings,
} from '../support/helpers.js';
import { stepWrite } from '../support/stepped-run.js';

const carryOn = { stopOnError: false };
const MB = 2 ** 20;

/** The text of each file but the manifest, by its path. */
function contentsOf(folder) {
  const paths = readdirSync(folder, { recursive: true }).filter((path) => /-\d{5}[.\w]*$/.test(path));
  const read = (path) =>
    String((path.endsWith('.gz') ? gunzipSync : String)(readFileSync(join(folder, path))));
  return Object.fromEntries(paths.sort().map((path) => [path, read(path)]));
}

function jobFor(records, options, file = csv('part.csv'), root = tempFolder()) {
  const folder = join(root, 'out');
  const job = {
    tasks: range(records.length),
    action: (n) => records[n],
    to: partitioned(folder, file, options),
  };
  return { root, folder, job, resumable: { ...job, checkpoint: join(root, 'checkpoint') } };
}

async function written(...args) {
  const { folder, job } = jobFor(...args);
  await stepWrite(job).drain();
  return contentsOf(folder);
}

describe('a partitioned output', () => {
  beforeEach(() => void watchDisk());

  it('names its files as Hive does, keeps the fields, and arranges every row under one header', async () => {
    const records = [
      { day: '2026-01-02', land: 'de', n: 'a\nb' },
      { n: 2, land: null, day: true },
      { land: 'de', day: '2026-01-02' },
    ];
    expect(await written(records, { by: ['day', 'land'] })).to.eql({
      'day=2026-01-02/land=de/part-00000.csv': 'day,land,n\n2026-01-02,de,"a\nb"\n2026-01-02,de,\n',
      'day=true/land=__HIVE_DEFAULT_PARTITION__/part-00000.csv': 'day,land,n\ntrue,,2\n',
    });
    expect(await written([[1, 'x']], { by: 'b' }, csv('p.tsv.gz', { columns: ['a', 'b'] }))).to.eql({
      'b=x/p-00000.tsv.gz': 'a\tb\n1\tx\n',
    });
  });

  it('begins the next file before a record would pass "maxFileMb", and gives a larger record one alone', async () => {
    const records = ['aaaa', 'bbb', 'c', 'd'.repeat(30), 'e'].map((t) => ({ t }));
    expect(await written(records, { maxFileMb: 11 / MB })).to.eql({
      'part-00000.csv': 't\naaaa\nbbb\n',
      'part-00001.csv': 't\nc\n',
      'part-00002.csv': `t\n${'d'.repeat(30)}\n`,
      'part-00003.csv': 't\ne\n',
    });
    expect(await written([], { maxFileMb: 1 }, lines('part'))).to.eql({ 'part-00000': '' });
  });

  it('deals out more text than it holds at once, and a record that is larger than that', async () => {
    const records = [6, 6, 6, 17, 1].map((size, n) => ({ k: n % 2, text: String(n).repeat(size * MB) }));
    const files = await written(records, { by: 'k' }, jsonLines('p.jsonl'));
    const textFor = (key) =>
      records
        .filter(({ k }) => k === key)
        .map((record) => `${JSON.stringify(record)}\n`)
        .join('');
    expect([0, 1].map((k) => files[`k=${k}/p-00000.jsonl`] === textFor(k))).to.eql([true, true]);
  });

  it('gives any value one name inside the folder that decodes to it, also where the disk ignores case', async () => {
    const hard = [
      '..',
      '.',
      '',
      '../x',
      'a/b',
      'a\\b',
      'a',
      'A',
      '%41',
      'é',
      'e\u0301',
      'É',
      'ß',
      'SS',
      'x.',
      'x ',
      '\0\n',
      'k=v',
      'NULL',
      'null',
      'x.partial',
      '__HIVE_DEFAULT_PARTITION__',
    ];
    const value = fc.oneof(fc.constantFrom(...hard), fc.string({ unit: 'grapheme', maxLength: 3 }));
    const holds = async (values) => {
      const { folder, job } = jobFor(
        values.map((k) => ({ k })),
        { by: 'k' },
        jsonLines('p.jsonl'),
      );
      await stepWrite(job).drain();
      const files = Object.entries(contentsOf(folder));
      const decoded = files.map(([path, text]) => [
        decodeURIComponent(/^k=([^/]*)\/p-00000.jsonl$/.exec(path)[1]),
        JSON.parse(text).k,
      ]);
      expect(decoded).to.have.deep.members(values.map((k) => [k, k]));
      expect(new Set(files.map(([path]) => path.normalize().toUpperCase())).size).to.equal(values.length);
      expect((await collect(jsonLines(folder))).map(({ k }) => k)).to.have.members(values);
    };
    await fc.assert(fc.asyncProperty(fc.uniqueArray(value, { minLength: 1 }), holds), {
      seed: 1,
      numRuns: 20,
      examples: [[hard]],
    });
  });

  it('fails only the task whose record lacks the field, or whose value cannot be a name', async () => {
    const values = [1, undefined, NaN, new Date(0), {}, 'x'.repeat(254), '\ud800', 1];
    const { folder, job } = jobFor(
      values.map((k) => ({ k })),
      { by: 'k' },
      csv('p.csv', { columns: ['k'] }),
    );
    const rejects = tempFile();
    expect(await stepWrite({ ...job, rejects }, carryOn).drain()).to.include({ succeeded: 2, failed: 6 });
    expect(contentsOf(folder)).to.eql({ 'k=1/p-00000.csv': 'k\n1\n1\n' });
    expect(linesOf(rejects)[0]).to.include('lacks the field');
  });

  it('leaves no file of the run before, and the old folder as it was if the run fails', async () => {
    const { root, folder, job } = jobFor([{ k: 1 }, { k: 2 }], { by: 'k' });
    await stepWrite(job).drain();
    const before = contentsOf(folder);
    await rejection(stepWrite(jobFor([{ k: 3 }, {}], { by: 'k' }, undefined, root).job).drain());
    expect([contentsOf(folder), readdirSync(root)]).to.eql([before, ['out']]);
    await stepWrite(jobFor([{ k: 3 }], { by: 'k' }, undefined, root).job).drain();
    expect([contentsOf(folder), readdirSync(root)]).to.eql([{ 'k=3/part-00000.csv': 'k\n3\n' }, ['out']]);
  });

  it('refuses, before its first task, a folder that holds anything that it did not write', async () => {
    for (const [name, text] of [
      ['notes.txt', 'mine'],
      ['k=1/part-00001.csv', 'k\n1\n'],
      ['k=1/part-00000.csv', 'k\n7\n'],
    ]) {
      const { folder, job } = jobFor([{ k: 1 }], { by: 'k' });
      mkdirSync(folder);
      await stepWrite(job).drain();
      writeFileSync(join(folder, name), text);
      const again = stepWrite(job);
      const error = await rejection(again.drain());
      expect([error.name, again.session.submitted, textOf(join(folder, name))]).to.eql([
        'OutputError',
        [],
        text,
      ]);
      expect(error.message).to.include(name);
    }
  });

  it('keeps a file that is put into the folder during the run', async () => {
    const { folder, job } = jobFor([{ k: 1 }], { by: 'k' });
    const onProgress = () => (mkdirSync(folder), writeFileSync(join(folder, 'notes.txt'), 'mine'));
    const stepped = stepWrite({ ...job, onProgress });
    expect((await rejection(stepped.drain())).name).to.equal('OutputError');
    expect(readdirSync(folder)).to.eql(['notes.txt']);
  });

  it('loses neither folder, and repeats no task, if it is killed at any step of its swap', async () => {
    const { root, job } = jobFor([{ k: 1 }], { by: 'k' });
    await stepWrite(job).drain();
    const records = [{ k: 2 }];
    const copies = [];
    const copy = () => cpSync(root, copies[copies.push(tempFolder()) - 1], { recursive: true });
    // The folders change places in one step the first time, and by two renames the second.
    let canExchange = true;
    intercept(childProcess, 'spawnSync', (real, program, ...rest) =>
      ['mv', 'perl'].includes(program) && !canExchange ? {} : real(program, ...rest),
    );
    const swapped = tempFolder();
    cpSync(root, swapped, { recursive: true });
    intercept(fs.promises, 'rm', (real, path, ...rest) => {
      if (path.startsWith(`${swapped}/out.`))
        cpSync(swapped, copies[copies.push(tempFolder()) - 1], { recursive: true });
      return real(path, ...rest);
    });
    await stepWrite(jobFor(records, { by: 'k' }, undefined, swapped).resumable).drain();
    copies.length = 1;
    canExchange = false;
    intercept(fs, 'renameSync', (real, from, to) =>
      from.startsWith(root) ? (copy(), real(from, to), copy()) : real(from, to),
    );
    await stepWrite(jobFor(records, { by: 'k' }, undefined, root).resumable).drain();
    expect(copies.map((each) => existsSync(join(each, 'out')))).to.eql([true, true, false, false, true]);
    for (const each of copies) {
      const { folder, resumable } = jobFor(records, { by: 'k' }, undefined, each);
      expect(await stepWrite(resumable).drain()).to.include({ restored: 1 });
      expect([contentsOf(folder), readdirSync(each)]).to.eql([
        { 'k=2/part-00000.csv': 'k\n2\n' },
        ['checkpoint', 'out'],
      ]);
    }
  });

  it('gets its old folder back after such a kill, also if an empty one has been made, and deletes no other', async () => {
    const { root, folder, job } = jobFor([{ k: 1 }], { by: 'k' });
    await stepWrite(job).drain();
    fs.renameSync(folder, `${folder}.partial-old`);
    mkdirSync(folder);
    await rejection(stepWrite(jobFor([{}], { by: 'k' }, undefined, root).job).drain());
    expect(contentsOf(folder)).to.eql({ 'k=1/part-00000.csv': 'k\n1\n' });
    mkdirSync(`${folder}.partial-old`);
    writeFileSync(`${folder}.partial-old/notes`, 'mine');
    expect((await rejection(stepWrite(job).drain())).message).to.include('in the way');
    expect(textOf(`${folder}.partial-old/notes`)).to.equal('mine');
  });

  it('starts over, with a warning, if what a stopped run had written is changed', async () => {
    const warnings = watchWarnings();
    const { folder, resumable } = jobFor([{ k: 'a' }, { k: 'b' }], { by: 'k' });
    const { session, run, ended } = await stepWrite(resumable).pulled();
    session.finish(0);
    run.stop('enough');
    await rejection(ended);
    const spool = `${folder}.spool.partial`;
    writeFileSync(spool, readFileSync(spool, 'latin1').replaceAll('a', 'x'), 'latin1');
    expect(await stepWrite(resumable).drain()).to.include({ restored: 0 });
    expect(Object.values(contentsOf(folder))).to.eql(['k\na\n', 'k\nb\n']);
    expect(await warnings()).to.have.length(1);
  });

  it('keeps every byte of its files when its input grows, whatever they begin with', async () => {
    for (const [file, records, text] of [
      [csv('p.csv.gz', { bom: true }), [{ id: 12345 }, { id: 6 }], '\ufeffid\n12345\n6\n'],
      [lines('p'), ['BZh91AY&SY', 'b'], 'BZh91AY&SY\nb\n'],
    ]) {
      const root = tempFolder();
      for (const count of [1, 2])
        await stepWrite(jobFor(records.slice(0, count), { maxFileMb: 1 }, file, root).resumable).drain();
      expect(Object.values(contentsOf(join(root, 'out')))).to.eql([text]);
    }
  });

  it('begins each file with one byte-order mark, also after its input has grown', async () => {
    for (const [options, head] of [
      [{}, 'k\n'],
      [{ columns: ['k'] }, 'k\n'],
      [{ header: false }, ''],
    ]) {
      const [root, records] = [tempFolder(), [{ k: 'a' }, { k: 'b' }, { k: 'a' }]];
      const file = csv('p.csv', { ...options, bom: true });
      for (const count of [0, 2, 3])
        await stepWrite(jobFor(records.slice(0, count), { by: 'k' }, file, root).resumable).drain();
      expect(Object.values(contentsOf(join(root, 'out')))).to.eql([
        `\ufeff${head}a\na\n`,
        `\ufeff${head}b\n`,
      ]);
    }
  });

  it('refuses a compression that it cannot write before the first task', () => {
    const { job } = jobFor([{ k: 1 }], { by: 'k' }, csv('part.csv.xz'));
    expect(() => stepWrite(job)).to.throw('part.csv.xz: its name promises .xz');
  });

  it('refuses a folder whose files the next run would read as its input', async () => {
    const { root, job } = jobFor([], { by: 'k' });
    writeFileSync(join(root, 'in.csv'), 'k\n1\n');
    for (const where of [root, join(root, '**/*.csv')]) {
      const error = await rejection(stepWrite({ ...job, tasks: csv(where) }).drain());
      expect(error).to.be.instanceOf(TypeError).with.property('message').that.includes('"tasks" would read');
    }
  });

  it('does a last record without a line end again once it has grown, also into another key', async () => {
    const [root, input] = [tempFolder(), tempFile()];
    const write = (text, into) => {
      writeFileSync(input, text);
      const { resumable } = jobFor([], { by: 'k', maxFileMb: 16 / MB }, csv('p.csv.gz'), into);
      const stepped = stepWrite({
        ...resumable,
        tasks: lines(input),
        action: (line) => ({ k: line.length, line }),
      });
      return stepped.drain().then(() => [contentsOf(join(into, 'out')), stepped.session.submitted]);
    };
    for (const [text, submitted] of [
      ['a', [0]],
      ['ab', [0]],
      ['ab\ncd', [1]],
      ['ab\ncde\nfg', [1, 2]],
      ['ab\ncde\nfg', []],
      ['ab\ncde\nfgh\n', [2]],
    ])
      expect(await write(text, root)).to.eql([(await write(text, tempFolder()))[0], submitted]);
  });

  it('has the same bytes however often it is stopped, and whenever its input grows', async () => {
    const [warnings, records] = [watchWarnings(), range(24).map((n) => ({ k: 'aAb'[n % 3], n }))];
    const args = [{ by: 'k', maxFileMb: 18 / MB }, csv('part.csv.gz')];
    const [whole, root] = [jobFor(records, ...args), tempFolder()];
    await stepWrite(whole.job).drain();
    for (const [count, stopsAfter] of [[5, 2], [5], [5], [16, 9], [16], [24]]) {
      const stepped = stepWrite(jobFor(records.slice(0, count), ...args, root).resumable);
      if (!stopsAfter) await stepped.drain();
      else {
        (await stepped.pulled()).session.finish(
          ...[...stepped.session.waiting.keys()].filter((index) => index < stopsAfter),
        );
        stepped.run.stop('enough');
        await rejection(stepped.ended);
      }
    }
    const bytesOf = (folder) =>
      Object.keys(contentsOf(folder)).map((path) => [path, readFileSync(join(folder, path), 'hex')]);
    expect(bytesOf(join(root, 'out')))
      .to.eql(bytesOf(whole.folder))
      .and.have.length(11);
    expect(await warnings()).to.eql([]);
  });

  it('refuses arguments and paths that do not go together', async () => {
    const { folder, job } = jobFor([], { by: 'k' });
    for (const [make, text] of [
      [() => partitioned(folder, csv('part.csv'), {}), 'needs "by", "maxFileMb" or both'],
      [() => partitioned(folder, csv('a/part.csv'), { by: 'k' }), 'no folder in it'],
      [() => partitioned(folder, lines('part'), { by: 'k' }), 'has no fields'],
      [() => partitioned(folder, csv('part.csv'), { by: ['k', 'k'] }), 'different names'],
      [() => stepWrite({ ...job, checkpoint: join(folder, 'checkpoint') }), '"checkpoint" lies in'],
      [
        () => stepWrite({ ...job, to: partitioned('..', csv('part.csv'), { by: 'k' }) }),
        'working folder lies in',
      ],
    ])
      expect(make).to.throw(TypeError, text);
    mkdirSync(folder);
    writeFileSync(join(folder, 'in'), '');
    const error = await rejection(stepWrite({ ...job, tasks: lines(join(folder, 'in')) }).drain());
    expect(error).to.be.instanceOf(TypeError).with.property('message').that.includes('"tasks" lies in');
  });

  it('takes 10,000 keys with 256 descriptors, and refuses one more as soon as it comes', async function () {
    // It syncs 20,000 files and folders, at the disk's pace.
    this.timeout(300_000);
    const folder = tempFile('out');
    const program = script(`
      import { jsonLines, partitioned } from 'fork-reactor/files';
      import { execFileSync } from 'node:child_process';
      execFileSync('prlimit', ['--nofile=256', '--pid=' + process.pid]);
      function* count(end) { for (let n = 0; n < end; n++) yield n; }
      const write = (end) => new Reactor({ parallelism: 1 }).write({
        action: (k) => ({ k }), tasks: count(end), to: partitioned(${JSON.stringify(folder)}, jsonLines('p.jsonl'), { by: 'k' }) });
      console.log(JSON.stringify([(await write(10_000)).written, await write(Infinity).catch(String)]));`);
    const [count, error] = await jsonOf(program);
    expect([count, readdirSync(folder).length]).to.eql([10_000, 10_001]);
    expect(error).to.match(/^OutputError: .*coarser field/);
  });
});
