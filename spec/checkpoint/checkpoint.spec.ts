import { deepStrictEqual } from 'node:assert';
import { appendFileSync, copyFileSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { expect } from 'chai';
import fc from 'fast-check';
import { CheckpointError, Reactor } from 'fork-reactor';
import { fingerprint } from '../../lib/checkpoint/fingerprint.js';
import { add1, add2, bytes, echo, logged, perform } from '../fixtures/actions.js';
import * as stored from '../fixtures/stored.js';
import {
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
} from '../support/helpers.js';
import { clonable } from '../support/values.js';

describe('checkpoint', () => {
  let checkpoint, shared, reactor;
  const run = (job = {}) => reactor.run({ action: logged, tasks: range(20), shared, checkpoint, ...job });

  beforeEach(() => {
    checkpoint = tempFile('job.checkpoint');
    shared = { log: tempFile() };
    reactor = new Reactor({ pool: newPool() });
  });

  async function expectRefusal(job, message) {
    const [before, ran] = [readFileSync(checkpoint), linesOf(shared.log).length];
    const error = await rejection(run(job));
    expect(error).to.be.instanceOf(CheckpointError);
    expect(error.message).to.match(message);
    expect(readFileSync(checkpoint).equals(before), 'the file is untouched').to.equal(true);
    expect(linesOf(shared.log)).to.have.length(ran);
  }

  it('runs only tasks that were added at the end, and leaves no other file', async () => {
    await run({ tasks: range(9000) });
    expect(await run({ tasks: range(20_000).values() })).to.eql(range(20_000));
    expect(numbersIn(shared.log)).to.eql(range(20_000));
    expect(readdirSync(dirname(checkpoint))).to.eql(['job.checkpoint']);
  });

  it('finds results that were written far out of order', async () => {
    const tasks = range(20_000);
    for (const only of [tasks.filter((n) => n % 3 === 2), '15000:*', tasks.filter((n) => n % 1000 === 0)]) {
      await run({ tasks, only, correlateTasksToResults: true });
    }
    expect(await run({ tasks })).to.eql(tasks);
    expect(numbersIn(shared.log)).to.eql(tasks);
  });

  it('drops a tail that is torn at any byte', async () => {
    const job = { action: fixture('math.js'), tasks: [1, 2, 3] };
    reactor = new Reactor({ pool: newPool({ size: 1 }) });
    await run(job);
    const whole = readFileSync(checkpoint);
    for (let length = 0; length <= whole.length; length++) {
      writeFileSync(checkpoint, whole.subarray(0, length));
      expect(await run(job)).to.eql([2, 4, 6]);
      expect(readFileSync(checkpoint).equals(whole), `cut at ${length}`).to.equal(true);
    }
  });

  it('drops the zeros that a power cut leaves at the end', async () => {
    await run();
    appendFileSync(checkpoint, Buffer.alloc(4096));
    await run({ tasks: range(21) });
    await run({ tasks: range(21) });
    expect(numbersIn(shared.log)).to.eql(range(21));
  });

  it('refuses a file that is damaged at any byte before its last record', async () => {
    const job = { action: fixture('math.js'), tasks: [1, 2, 3] };
    await run(job);
    const whole = readFileSync(checkpoint);
    for (let at = 12; at < whole.length - 33; at++) {
      writeFileSync(checkpoint, whole.with(at, whole[at] ^ 0x10));
      await expectRefusal(job, /damaged at byte/);
    }
  });

  it('refuses a file that is no checkpoint, or of a newer version', async () => {
    await run();
    writeFileSync(checkpoint, readFileSync(checkpoint).with(8, 2));
    await expectRefusal({}, /version, 2, is newer/);
    for (const text of ['x', 'name,size\n'.repeat(9)]) {
      writeFileSync(checkpoint, text);
      await expectRefusal({}, /not a checkpoint/);
    }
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
    const source = (before, body) => `import { defineAction } from 'fork-reactor';
      ${before} export const work = defineAction(import.meta.url, (x) => ${body});`;
    const folder = project({
      'package.json': '{}',
      'work.mjs': source('', "x === 1 ? x.y.z : 'old'"),
      'main.mjs': `import { Reactor } from 'fork-reactor'; import { work } from './work.mjs';
        console.log(...await new Reactor({ stopOnError: false }).run({ action: work, tasks: [0, 1], checkpoint: 'job.checkpoint' }));`,
    });
    expect(await stdoutOf(node(['main.mjs'], { cwd: folder }))).to.equal('old null\n');
    const cwd = join(tempFolder(), 'moved');
    renameSync(folder, cwd);
    writeFileSync(
      join(cwd, 'work.mjs'),
      source('export const added = defineAction(import.meta.url, () => 0);', "'new'"),
    );
    expect(await stdoutOf(node(['main.mjs'], { cwd }))).to.equal('old new\n');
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

  it('says so when its folder is missing', async () => {
    const error = await rejection(run({ action: echo, checkpoint: '/no/such/folder/job.checkpoint' }));
    expect(error).to.be.instanceOf(CheckpointError);
    expect(error.cause.code).to.equal('ENOENT');
  });

  it('opens a version 1 file, written on Node 20', async () => {
    copyFileSync(fixture('version-1.checkpoint'), checkpoint);
    deepStrictEqual(
      await run({ action: fixture('stored.js'), tasks: stored.tasks, shared: stored.shared }),
      stored.tasks,
    );
  });

  it('is laid out as its documentation says', async () => {
    await run({ action: add1, tasks: [41] });
    const file = readFileSync(checkpoint);
    expect(file.toString('latin1', 0, 12)).to.equal('\x89FRCKPT\n\x01\0\0\0');
    const record = file.subarray(24 + file.readUInt32LE(12));
    const header = [0, 4, 8].map((at) => record.readUInt32LE(at));
    expect(header).to.eql([21, crc32(record.subarray(0, 4)), crc32(record.subarray(12))]);
    expect([record.readDoubleLE(12), ...record.subarray(28)]).to.eql([0, 4, 42, 0, 0, 0]);
  });
});

describe('fingerprint', () => {
  it('is the same for a value and its clone', () => {
    fc.assert(
      fc.property(clonable, (value) => fingerprint(value) === fingerprint(structuredClone(value))),
      { seed: 7, numRuns: 500 },
    );
  });

  it('does not depend on the order of keys, or on whether equal parts are one object', () => {
    const part = { x: 1 };
    expect(fingerprint({ a: part, b: part })).to.equal(fingerprint({ b: { x: 1 }, a: { x: 1 } }));
  });

  it('tells apart values that are nearly the same', () => {
    const near = [
      '7',
      7n,
      -0,
      'null',
      [],
      {},
      [undefined],
      Array(1),
      [[]],
      ['ab', 'c'],
      ['a', 'bc'],
      new Set(),
      new Map(),
      new Date(7),
    ];
    const values = [
      ...stored.tasks.slice(6),
      ...near,
      ...range(200_000),
      ...range(200_000).map((n) => `t${n}`),
    ];
    expect(new Set(values.map((value) => fingerprint(value))).size).to.equal(values.length);
  });
});
