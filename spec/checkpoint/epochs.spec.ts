import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { exactFingerprint } from '../../lib/checkpoint/fingerprint.js';
import { codeHashOf } from '../../lib/protocol/code-version.js';
import { CheckpointDriver, recordsIn } from '../support/checkpoint.js';
import { range } from '../support/helpers.js';

describe('the epochs of a checkpoint', () => {
  let driver;
  const run = (count, options) => driver.run(range(count), options);
  const fileAt = (name) => join(dirname(driver.path), name);
  const inModule = () => ({ kind: 'export', name: 'work', module: pathToFileURL(fileAt('a.js')).href });
  const epochs = () =>
    recordsIn(driver.path)
      .filter(({ payload }) => payload.readDoubleLE() === -1)
      .map(({ payload }) => JSON.parse(payload.subarray(8)));
  /** Each warning as the number of results and the names that it gives. */
  const warned = () =>
    driver
      .takeWarnings()
      .map((text) => /^(\d+) results? .* differs in (.*)\. If/.exec(text)?.slice(1).join(': '));

  beforeEach(() => (driver = new CheckpointDriver()));

  it('begin only where the code or `shared` changes', async () => {
    const [ab, ba] = [
      { a: 1, b: 2 },
      { b: 2, a: 1 },
    ];
    const jobs = [
      ['1', ab],
      ['1', ab],
      ['2', ab],
      ['2', ba],
      ['1', ab],
    ];
    for (const [n, [hash, shared]] of jobs.entries())
      await run(2 * n + 2, { code: { 'a.js': hash }, shared });
    expect(epochs()).to.eql(
      jobs.slice(1).map(([hash, shared]) => ({ code: [['a.js', hash]], shared: exactFingerprint(shared) })),
    );
  });

  it('begin within a run when a worker loads another version, and all their results are warned of later', async () => {
    const checkpoint = await driver.open();
    for (const [index, hash] of ['1', '2', '2'].entries()) {
      checkpoint.restore(index, index);
      driver.versions.add({ 'a.js': hash }, { pid: 1 });
      driver.save(checkpoint, index, index);
    }
    await checkpoint.close();
    expect(epochs().map(({ code }) => code.join(' '))).to.eql(['a.js,1', 'a.js,1 a.js,2']);
    driver.takeWarnings();
    await run(4, { code: { 'a.js': '1' } });
    expect(new Set(warned())).to.eql(new Set(['2: a.js']));
  });

  it('count only the results that are restored from other code, and name all files that differ', async () => {
    await run(2, { code: { 'a.js': '1', 'b.js': '2', 'c.js': '1' } });
    await run(5, { code: { 'a.js': '2', 'b.js': '1', 'c.js': '1' } });
    await run(6, { code: { 'a.js': '2', 'b.js': '2', 'c.js': '2' } });
    await run(7, { code: { 'a.js': '2', 'b.js': '2', 'c.js': '1' } });
    driver.takeWarnings();
    await run(8, { code: { 'a.js': '2', 'b.js': '2', 'c.js': '1' }, only: [0, 3, 4, 6, 7] });
    expect(warned()).to.eql(['3: b.js and a.js']);
  });

  it('are compared with the latest that names a file, where this run knows nothing of that file', async () => {
    await run(2, { code: { 'a.js': '1', 'b.js': '1' } });
    await run(5, { code: { 'a.js': '1', 'b.js': '2' } });
    driver.takeWarnings();
    await run(6, { code: { 'a.js': '1' } });
    expect(new Set(warned())).to.eql(new Set(['2: b.js']));
  });

  for (const steps of [
    ['restore 1', 'restore 2', 'save'],
    ['restore 1', 'save', 'restore 2'],
    ['save', 'restore 1', 'restore 2'],
  ]) {
    it(`are warned of as soon as the count is final and a worker has answered: ${steps.join(', ')}`, async () => {
      await run(3, { code: { '/function': 'old' }, only: [1, 2] });
      const checkpoint = await driver.open();
      checkpoint.restore(0, 0);
      const after = steps.map((step) => {
        const index = Number(step.at(-1));
        if (step !== 'save') return checkpoint.restore(index, index) && warned();
        driver.versions.add({ '/function': 'new' }, { pid: 1 });
        driver.save(checkpoint, 0, 0);
        return warned();
      });
      await checkpoint.close();
      expect(after).to.eql([[], [], ["2: the function's text"]]);
    });
  }

  it('warn once of results that were made with `shared` in another order, and only if those are used', async () => {
    const [ab, ba] = [
      { a: 1, b: 2 },
      { b: 2, a: 1 },
    ];
    await run(1, { shared: ab });
    await run(4, { shared: ba, only: [1, 2, 3] });
    await run(4, { shared: ba, only: [1, 2, 3] });
    expect(driver.takeWarnings()).to.eql([]);
    for (const shared of [ab, ba]) {
      await run(4, { shared });
      expect(driver.takeWarnings().map((text) => text.slice(0, 24))).to.eql(['"shared" has the content']);
    }
  });

  describe('where no worker reports its code', () => {
    it("hold the hash of a plain function's text", async () => {
      const plain = (text) => ({ action: { kind: 'text', name: 'work', text } });
      await run(2, plain('() => 1'));
      await run(2, plain('() => 1'));
      expect([epochs()[0].code, warned()]).to.eql([[['/function', codeHashOf('() => 1')]], []]);
      await run(2, plain('() => 2'));
      expect(warned()).to.eql(["2: the function's text"]);
    });

    it('hold the hash of the module: as the parent loaded it, or else as it is on disk', async () => {
      const defined = { ...inModule(), kind: 'defined', definition: { version: 35 } };
      await run(1, { action: inModule() });
      writeFileSync(fileAt('a.js'), 'text');
      await run(2, { action: inModule() });
      await run(3, { action: defined, actionName: async () => 'work' });
      expect(epochs().map(({ code }) => Object.fromEntries(code))).to.eql([
        {},
        ...[codeHashOf('text'), 'z'].map((hash) => ({ '/main': hash, 'a.js': hash })),
      ]);
    });

    for (const kind of ['module', 'plain function']) {
      it(`are compared with the files on disk that a ${kind} imports, unless those are gone`, async () => {
        const job = kind === 'module' ? { action: inModule() } : { callers: [fileAt('main.js')] };
        for (const name of ['a.js', 'b.js', 'query']) writeFileSync(fileAt(name), 'text');
        await run(2, {
          ...job,
          code: { 'b.js': codeHashOf('text'), 'gone.js': '1', '/query': codeHashOf('') },
        });
        await run(2, job);
        expect(warned()).to.eql([]);
        writeFileSync(fileAt('b.js'), 'edited');
        await run(2, job);
        expect(warned()).to.eql(['2: b.js']);
      });
    }

    it('are compared with the module as the parent loaded it, and not with a later edit', async () => {
      const action = { ...inModule(), kind: 'defined', definition: { version: 35 } };
      writeFileSync(fileAt('a.js'), 'edited');
      for (let round = 0; round < 2; round++) await run(1, { action, actionName: async () => 'work' });
      expect(warned()).to.eql([]);
    });
  });
});
