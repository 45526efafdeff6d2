import { deepStrictEqual } from 'node:assert';
import {
  appendFileSync,
  copyFileSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { expect } from 'chai';
import { CheckpointError, Reactor } from 'fork-reactor';
import { InProcessPool } from 'fork-reactor/testing';
import { add1, add2, add5, bytes, echo, logged, Money, perform } from '../fixtures/actions.js';
import * as stored from '../fixtures/stored.js';
import * as refilled from '../fixtures/stored-refilled.js';
import {
  collect,
  fixture,
  inbox,
  linesOf,
  newPool,
  node,
  numbersIn,
  project,
  range,
  rejection,
  script,
  start,
  stdoutOf,
  tempFile,
  tempFolder,
  watchWarnings,
} from '../support/helpers.js';

describe('checkpoint', () => {
  let checkpoint, shared, reactor;
  const run = (job = {}) => reactor.run({ action: logged, tasks: range(20), shared, checkpoint, ...job });

  beforeEach(() => {
    checkpoint = tempFile('job.checkpoint');
    shared = { log: tempFile() };
    // The file is the parent's business, so most of these specs need no workers.
    reactor = new Reactor({ pool: new InProcessPool() });
  });
  const useWorkers = () => (reactor = new Reactor({ pool: newPool() }));

  async function expectRefusal(job, message) {
    const [before, ran] = [readFileSync(checkpoint), linesOf(shared.log).length];
    const error = await rejection(run(job));
    expect(error).to.be.instanceOf(CheckpointError);
    expect(error.message).to.match(message);
    expect(readFileSync(checkpoint).equals(before), 'the file is untouched').to.equal(true);
    expect(linesOf(shared.log)).to.have.length(ran);
  }

  it('runs only tasks that were added at the end, and leaves no other file', async () => {
    useWorkers();
    await run({ tasks: range(2500) });
    expect(await run({ tasks: range(7000).values() })).to.eql(range(7000));
    expect(numbersIn(shared.log)).to.eql(range(7000));
    expect(readdirSync(dirname(checkpoint))).to.eql(['job.checkpoint']);
  });

  it('finds results that were written far out of order', async () => {
    useWorkers();
    const tasks = range(8000);
    for (const only of [tasks.filter((n) => n % 3 === 2), '6000:*', tasks.filter((n) => n % 1000 === 0)]) {
      await run({ tasks, only, correlateTasksToResults: true });
    }
    expect(await run({ tasks })).to.eql(tasks);
    expect(numbersIn(shared.log)).to.eql(tasks);
  });

  it('drops the zeros that a power cut leaves at the end', async () => {
    await run();
    appendFileSync(checkpoint, Buffer.alloc(4096));
    await run({ tasks: range(21) });
    await run({ tasks: range(21) });
    expect(numbersIn(shared.log)).to.eql(range(21));
  });

  for (const [where, from, to] of [
    ['a page', 8192, 12_288],
    ['several pages', 4096, 20_480],
    ['the rest of a sector', undefined, undefined],
  ]) {
    it(`goes on past ${where} that a power cut has left as zeros, and keeps the records after it`, async () => {
      await run({ tasks: range(1000) });
      const file = readFileSync(checkpoint);
      const start = from ?? file.length - 33 * 100;
      const end = to ?? 512 * Math.ceil((start + 1) / 512);
      writeFileSync(checkpoint, file.fill(0, start, end));
      for (const tasks of [range(1000).values(), range(1000)])
        expect(await run({ tasks })).to.eql(range(1000));
      expect(linesOf(shared.log).length - 1000).to.be.within(1, (end - start) / 33 + 2);
    });
  }

  it('leaves the file as it was when a lazy source is refused after its first results', async () => {
    const tasks = range(10).map((n) => (n < 5 ? 'fails' : n));
    await reactor.runSettled({ action: add5, tasks, checkpoint });
    appendFileSync(checkpoint, 'torn');
    const done = inbox();
    async function* other() {
      yield* range(5);
      await done.count(5);
      yield 'another';
    }
    const before = readFileSync(checkpoint);
    const read = async () => {
      for await (const outcome of reactor.stream({ action: add5, tasks: other(), checkpoint }))
        done.add(outcome);
    };
    expect((await rejection(read())).message).to.match(/task 5 is different/);
    expect(readFileSync(checkpoint).equals(before)).to.equal(true);
  });

  it('still takes the right input after a run on another one was stopped before it could be refused', async () => {
    await run({ action: add1, tasks: range(10), only: '5:9', correlateTasksToResults: true });
    expect(await run({ action: add1, tasks: [70, 80].values() })).to.eql([71, 81]);
    for (const tasks of [range(10), range(10).values()])
      expect(await run({ action: add1, tasks })).to.eql(range(11).slice(1));
  });

  it('tells apart unnamed default exports that are passed as plain functions', async () => {
    const folder = project({
      'a.mjs': 'export default (x) => x * 2;',
      'b.mjs': 'export default function (x) { return x * x; }',
    });
    const [a, b] = await Promise.all(['a', 'b'].map((name) => import(join(folder, `${name}.mjs`))));
    await run({ action: a.default });
    await expectRefusal({ action: b.default }, /another action/);
  });

  it('warns once of the results that another function made, with their number', async () => {
    useWorkers();
    const warnings = watchWarnings();
    const versions = [{ work: (x) => x * 2 }, { work: (x) => x * x }].map(({ work }) => work);
    await run({ action: versions[0], tasks: range(7) });
    await run({ action: versions[0], tasks: range(8) });
    expect(await warnings()).to.eql([]);
    await run({ action: versions[1], tasks: range(11) });
    await run({ action: versions[0], tasks: range(11).values() });
    await run({ action: versions[1], tasks: range(2) });
    expect((await warnings()).map(({ message }) => parseInt(message))).to.eql([8, 3, 2]);
  });

  it('warns of an edited module that is given by its path', async () => {
    const warnings = watchWarnings();
    const action = join(project({ 'a.mjs': 'export default (x) => x;' }), 'a.mjs');
    await run({ action });
    appendFileSync(action, ' ');
    await run({ action });
    expect((await warnings()).map(({ message }) => parseInt(message))).to.eql([20]);
  });

  it('tells apart tasks that differ only in a URL, in a field of an error, or inside a registered class', async () => {
    for (const make of [
      (n) => new URL(`https://a.example/${n}`),
      (code) => Object.assign(new Error(), { code }),
      (n) => new Money(n),
    ]) {
      rmSync(checkpoint, { force: true });
      await run({ action: echo, tasks: [{ part: make(1) }] });
      await expectRefusal({ action: echo, tasks: [{ part: make(2) }] }, /task 0 is different/);
    }
  });

  it('accepts tasks whose keys are in another order, with a warning', async () => {
    const warnings = watchWarnings();
    const job = (tasks) => ({ action: echo, tasks });
    await run(job([7, { id: 1, name: 'a' }]));
    await run(job([7, { id: 1, name: 'a' }].values()));
    expect(await warnings()).to.eql([]);
    const [, restored] = await run(job([7, { name: 'a', id: 1 }]));
    expect(Object.keys(restored)).to.eql(['id', 'name']);
    expect((await warnings()).join()).to.match(/Task 1 has the content .* the order of its keys/);
  });

  it('warns whenever it restores results that were made with `shared` in another order', async () => {
    const warnings = watchWarnings();
    const [first, second] = [
      { a: 1, b: 2 },
      { b: 2, a: 1 },
    ].map((rules) => ({ action: echo, shared: { rules } }));
    const counts = [];
    for (const [job, count] of [
      [first, 1],
      [second, 2],
      [first, 1],
      [first, 2],
    ]) {
      await run({ ...job, tasks: range(count) });
      counts.push((await warnings()).length);
    }
    expect(counts).to.eql([0, 1, 1, 2]);
    expect((await warnings())[0].message).to.match(/^"shared" has the content/);
  });

  it('keeps all results when a copy takes its place during the run', async () => {
    const warnings = watchWarnings();
    const done = inbox();
    async function* tasks() {
      yield* range(5);
      await done.count(5);
      copyFileSync(checkpoint, `${checkpoint}.copy`);
      renameSync(`${checkpoint}.copy`, checkpoint);
      yield* range(20).slice(5);
    }
    for await (const outcome of reactor.stream({ action: logged, tasks: tasks(), shared, checkpoint }))
      done.add(outcome);
    await run();
    expect(numbersIn(shared.log)).to.eql(range(20));
    expect((await warnings()).join()).to.include('was replaced by a copy');
  });

  for (const [what, files] of [
    ['has a byte-order mark', { 'package.json': '\ufeff{ "name": "shop" }' }],
    ['is a folder', { 'package.json/file': '' }],
  ]) {
    it(`takes an action whose package.json ${what}, as Node does`, async () => {
      const action = join(project({ ...files, 'a.mjs': 'export default (x) => x;' }), 'a.mjs');
      expect(await run({ action })).to.eql(range(20));
      expect(readFileSync(checkpoint).includes('"shop:a"')).to.equal('package.json' in files);
    });
  }

  it('marks restored outcomes, without changing how they compare', async () => {
    const job = { action: add5, tasks: [1, 2], checkpoint };
    await reactor.runSettled({ ...job, only: [0] });
    const [streamed] = await collect(reactor.stream({ ...job, only: [0] }));
    const outcomes = await reactor.runSettled(job);
    expect([streamed, ...outcomes].map(({ restored }) => restored)).to.eql([true, true, undefined]);
    deepStrictEqual(outcomes[0], { index: 0, task: 1, status: 'fulfilled', value: 6 });
  });

  it('refuses another action, another `shared` and another task', async () => {
    await run({ action: add1 });
    await expectRefusal({ action: add2 }, /another action: "add1" in .*, not "add2"/);
    await expectRefusal({ action: (x) => x + 1 }, /another action/);
    await expectRefusal({ action: add1, shared: { ...shared, more: 1 } }, /another "shared"/);
    await expectRefusal({ action: add1, tasks: range(30).with(19, -1) }, /task 19 is different/);
    await expectRefusal({ action: add1, tasks: range(30).with(19, -1).values() }, /task 19 is different/);
  });

  it('refuses an action of the same name in another package', async () => {
    const files = ['a', 'b'].flatMap((name) => [
      [`${name}/package.json`, JSON.stringify({ name })],
      [`${name}/index.mjs`, 'export default (x) => x;'],
    ]);
    const folder = project(Object.fromEntries(files));
    await run({ action: join(folder, 'a/index.mjs') });
    await expectRefusal({ action: join(folder, 'b/index.mjs') }, /another action/);
  });

  it('refuses a file that a live run is using, but not one that a killed run was', async () => {
    useWorkers();
    const gate = tempFile();
    const tasks = [[], ['say', ['gate', gate]]];
    const other = script(
      `await new Reactor({ parallelism: 1 }).run({ action: actions.perform, ...${JSON.stringify({ tasks, checkpoint })}, onMessage: console.log })`,
    );
    const [worker] = await other.printed(/\d+/);
    await expectRefusal({ action: perform, tasks, shared: undefined }, /a live run is using it/);
    other.child.kill('SIGKILL');
    await other.done;
    writeFileSync(gate, '');
    const [kept, repeated] = await run({ action: perform, tasks, shared: undefined });
    expect(kept).to.equal(Number(worker)).and.not.equal(repeated);
  });

  it('has recorded a success before the reader sees it, even from the middle of a batch', async () => {
    shared.special = { 3000: [['gate', tempFile()]] };
    const started = inbox();
    const outcomes = new Reactor({ parallelism: 1, gracePeriodMs: 0 }).stream({
      action: logged,
      tasks: range(4000),
      shared,
      checkpoint,
    });
    for await (const { index } of outcomes) {
      if (index < 2999) continue;
      started.add(readFileSync(checkpoint));
      break;
    }
    writeFileSync(checkpoint, started.items[0]);
    await run({ tasks: range(3000) });
    expect(numbersIn(shared.log).filter((index) => index < 3000)).to.eql(range(3000));
  });

  it('is still good after the module is edited and the project is moved', async () => {
    const text = (before, body) => `import { defineAction } from 'fork-reactor';
      ${before} export const work = defineAction(import.meta.url, (x) => ${body});`;
    const folder = project({
      'package.json': '{}',
      'work.mjs': text('', "x === 1 ? x.y.z : 'old'"),
      'main.mjs': `import { Reactor } from 'fork-reactor'; import { work } from './work.mjs';
        console.log(...await new Reactor({ stopOnError: false }).run({ action: work, tasks: [0, 1], checkpoint: 'job.checkpoint' }));`,
    });
    expect(await stdoutOf(node(['main.mjs'], { cwd: folder }))).to.equal('old null\n');
    const cwd = join(tempFolder(), 'moved');
    renameSync(folder, cwd);
    writeFileSync(
      join(cwd, 'work.mjs'),
      text('export const added = defineAction(import.meta.url, () => 0);', "'new'"),
    );
    const { stdout, stderr } = await node(['main.mjs'], { cwd }).done;
    expect(stdout).to.equal('old new\n');
    expect(stderr).to.match(
      /ForkReactorWarning: 1 result from the checkpoint .* another version of the action/,
    );
  });

  it('ends the run when the disk is full, and keeps what was written', async () => {
    const cwd = project({
      'main.mjs': `import { Reactor } from 'fork-reactor'; import { bytes } from ${JSON.stringify(fixture('actions.js'))};
        await new Reactor().run({ action: bytes, tasks: Array(100).fill(20000), checkpoint: ${JSON.stringify(checkpoint)} })
          .catch((error) => console.log(error.name, error.message));`,
    });
    const limited = start('sh', ['-c', `ulimit -f 1000 && exec "${process.execPath}" main.mjs`], { cwd });
    expect(await stdoutOf(limited)).to.match(/^CheckpointError.*the disk is full/);
    const kept = readFileSync(checkpoint).subarray(0, 400_000);
    expect(await run({ action: bytes, tasks: Array(100).fill(20_000), shared: undefined })).to.have.length(
      100,
    );
    expect(readFileSync(checkpoint).subarray(0, 400_000).equals(kept)).to.equal(true);
  });

  it('creates its folder, and says so when it cannot', async () => {
    checkpoint = join(tempFolder(), 'new/folder/job.checkpoint');
    await run();
    await run();
    expect(numbersIn(shared.log)).to.eql(range(20));
    const error = await rejection(run({ checkpoint: join(checkpoint, 'below/job.checkpoint') }));
    expect(error).to.be.instanceOf(CheckpointError);
    expect(error.cause.code).to.equal('ENOTDIR');
  });

  it('opens a version 1 file, written on Node 20', async () => {
    copyFileSync(fixture('version-1.checkpoint'), checkpoint);
    deepStrictEqual(
      await run({ action: fixture('stored.js'), tasks: stored.tasks, shared: stored.shared }),
      stored.tasks,
    );
  });

  it('adds to a version 1 file, and then still has its results', async () => {
    copyFileSync(fixture('version-1.checkpoint'), checkpoint);
    const job = {
      action: fixture('stored.js'),
      tasks: [...stored.tasks, new URL('https://a.example/')],
      shared: stored.shared,
    };
    reactor = new Reactor({ env: { WRITE_FIXTURE: '1' } });
    await run(job);
    reactor = new Reactor();
    deepStrictEqual(await run({ ...job, tasks: job.tasks.values() }), job.tasks);
    expect(readFileSync(checkpoint)[8]).to.equal(3);
  });

  it('knows the tasks, `shared` and default export of a version 1 file by what version 1 saw of them', async () => {
    const warnings = watchWarnings();
    const { default: action, tasks, shared } = await import('../fixtures/stored-errors.js');
    copyFileSync(fixture('version-1-errors.checkpoint'), checkpoint);
    const results = await run({ action, tasks: tasks.values(), shared });
    const runsAgain = parseInt(process.versions.node) > 20;
    expect(results.map(({ isStored }) => isStored)).to.eql([true, true, !runsAgain]);
    expect(results[2].error.cause.message).to.equal('inner');
    expect((await warnings()).map(({ message }) => /task 2 .* cannot be decoded/.test(message))).to.eql(
      runsAgain ? [true] : [],
    );
    await run({ action, tasks, shared });
    expect(await warnings()).to.have.length(runsAgain ? 1 : 0);
  });

  for (const name of ['node-20', 'node-24', 'keyed', '1ef86f1']) {
    it(`opens the version 2 file ${name}`, async () => {
      copyFileSync(fixture(`version-2-${name}.checkpoint`), checkpoint);
      const tasks = [...stored.tasks, ...stored.newTasks];
      const key =
        name === 'keyed' ? (task) => `key ${tasks.findIndex((each) => Object.is(each, task))}` : undefined;
      const warnings = watchWarnings();
      deepStrictEqual(await run({ action: fixture('stored.js'), tasks, shared: stored.shared, key }), tasks);
      expect(await warnings()).to.eql([]);
    });
  }

  const refilledJob = { action: refilled.refuse, tasks: refilled.tasks, shared: refilled.shared };
  for (const name of ['version-2-refilled', 'version-3']) {
    it(`opens the file ${name}, whose tasks have an \`encode\` that fills one object again`, async () => {
      useWorkers();
      copyFileSync(fixture(`${name}.checkpoint`), checkpoint);
      const warnings = watchWarnings();
      deepStrictEqual(await run(refilledJob), refilled.tasks);
      // The file of version 3 was written on Node 24. A worker on this Node has to report the same code.
      reactor = new Reactor({ env: { WRITE_FIXTURE: '1' } });
      const tasks = [...refilled.tasks, 'new'];
      deepStrictEqual(await run({ ...refilledJob, tasks }), tasks);
      expect(await warnings()).to.eql([]);
    });
  }

  it('does not take the fingerprints of version 2 for results that it has written itself', async () => {
    const job = { action: (all) => all.length, shared: refilled.gauges(1, 1) };
    await run({ ...job, tasks: [refilled.gauges(1, 1)] });
    await expectRefusal({ ...job, tasks: [refilled.gauges(1, 999)] }, /task 0 is different/);
    await expectRefusal({ ...job, shared: refilled.gauges(1, 999), tasks: [] }, /another "shared"/);
  });

  it('warns when the module of a version 2 file has been edited since', async () => {
    const warnings = watchWarnings();
    const folder = project({
      'package.json': '{ "name": "fork-reactor", "type": "module" }',
      'spec/fixtures/stored-refilled.js': `${readFileSync(fixture('stored-refilled.js'))}// An edit.`,
    });
    copyFileSync(fixture('version-2-refilled.checkpoint'), checkpoint);
    await run({
      ...refilledJob,
      action: { module: join(folder, 'spec/fixtures/stored-refilled.js'), export: 'refuse' },
    });
    expect((await warnings()).join()).to.match(/4 results .* differs in stored-refilled.js/);
  });

  it('is laid out as its documentation says', async () => {
    useWorkers();
    await run({ action: add1, tasks: [41] });
    const file = readFileSync(checkpoint);
    expect(file.toString('latin1', 0, 12)).to.equal('\x89FRCKPT\n\x03\0\0\0');
    const epoch = file.subarray(24 + file.readUInt32LE(12));
    const record = epoch.subarray(12 + epoch.readUInt32LE(0));
    expect(epoch.readDoubleLE(12)).to.equal(-1);
    expect(JSON.parse(epoch.subarray(20, -record.length))).to.have.keys('code', 'shared');
    const header = [0, 4, 8].map((at) => record.readUInt32LE(at));
    expect(header).to.eql([21, crc32(record.subarray(0, 4)), crc32(record.subarray(12))]);
    expect([record.readDoubleLE(12), ...record.subarray(28)]).to.eql([0, 4, 42, 0, 0, 0]);
  });
});
