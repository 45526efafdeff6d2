import { pbkdf2Sync } from 'node:crypto';
import { readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import {
  fixture,
  linesOf,
  node,
  project,
  range,
  root,
  stdoutOf,
  tempFile,
  tempFolder,
  until,
} from './support/helpers.js';

const example = (name, ...args) => node([join('examples', name), ...args]);

/** For the examples that derive hundreds of keys. `cheapKey` gives the keys that they then make. */
const withCheapKeys = (name, ...args) =>
  node([join('examples', name), ...args], {
    env: { NODE_OPTIONS: `--require ${JSON.stringify(fixture('cheap-keys.cjs'))}` },
  });
const cheapKey = (password) => pbkdf2Sync(password, 'salt', 1, 8, 'sha256').toString('hex');

describe('the examples', () => {
  for (const name of readdirSync(join(root, 'examples'))) {
    const [, printed] = readFileSync(join(root, 'examples', name), 'utf8').split('// Prints:\n');
    if (!printed) continue;
    it(`${name} prints what it says`, async () => {
      expect(await example(name).done).to.include({
        code: 0,
        stdout: printed.replace(/^\/\/ /gm, ''),
        stderr: '',
      });
    });
  }

  it('compress-folder.js compresses each file, then only a changed one, and names one that is missing', async () => {
    const folder = project({ 'data/a.txt': 'a'.repeat(1e6), 'data/deep/b.txt': 'b' });
    const [from, to] = [join(folder, 'data'), join(folder, 'packed')];
    const { stdout, stderr } = await example('compress-folder.js', from, to).done;
    expect(stdout).to.include('has 2 compressed files, of which 0 were up to date');
    expect(stderr).to.match(/Finished 2\/2 .* 0 failed\n$/);
    expect(String(gunzipSync(readFileSync(join(to, 'deep/b.txt.gz'))))).to.equal('b');
    writeFileSync(join(from, 'deep/b.txt'), 'c');
    expect(await stdoutOf(example('compress-folder.js', from, to))).to.include('of which 1 were up to date');
    expect(String(gunzipSync(readFileSync(join(to, 'deep/b.txt.gz'))))).to.equal('c');
    symlinkSync(join(tempFolder(), 'missing'), join(from, 'broken'));
    const failed = await example('compress-folder.js', from, to).done;
    expect([failed.code, failed.stderr.includes('broken: there is no such file')]).to.eql([2, true]);
  });

  it('resume.js goes on after a kill -9, and records each task once', async () => {
    const checkpoint = tempFile();
    const killed = withCheapKeys('resume.js', checkpoint);
    await killed.printed(/key 199/);
    killed.child.kill('SIGKILL');
    expect((await killed.done).signal).to.equal('SIGKILL');
    const before = readFileSync(checkpoint);

    const keys = range(10).map((n) => `key ${100 * n + 99} is ${cheapKey(`password ${100 * n + 99}`)}\n`);
    expect(await stdoutOf(withCheapKeys('resume.js', checkpoint))).to.equal(keys.join(''));
    const epochAt = 24 + before.readUInt32LE(12);
    const [headerBytes, recordBytes] = [epochAt + 12 + before.readUInt32LE(epochAt), 46];
    expect(before.length).to.be.at.least(headerBytes + 200 * recordBytes);
    expect(statSync(checkpoint).size).to.equal(headerBytes + 1000 * recordBytes);
  });

  it('status-page.js says where its page is', async () => {
    expect(await stdoutOf(example('status-page.js', '10'))).to.match(/^Open http:\/\/127\.0\.0\.1:\d+\/\n$/);
  });

  it('nightly.js stops on SIGTERM, goes on, and keeps its output when too much fails', async () => {
    const [input, output] = [tempFile('orders.csv'), tempFile('totals.jsonl')];
    const orders = range(300_000).map((id) => `${id},${id % 1000 === 7 ? 'free' : 2},3\n`);
    const totals = range(300_000).flatMap((id) => (id % 1000 === 7 ? [] : `{"id":"${id}","total":6}`));
    writeFileSync(input, `id,price,count\n${orders.join('')}`);
    writeFileSync(output, 'yesterday\n');

    const stopped = example('nightly.js', input, output);
    await until(() => statSync(`${output}.partial`, { throwIfNoEntry: false })?.size);
    stopped.child.kill('SIGTERM');
    expect(await stopped.done).to.include({ code: 75, stderr: 'Stopped. Run it again to go on.\n' });
    expect(linesOf(output)).to.eql(['yesterday']);

    const { code, stdout, stderr } = await example('nightly.js', input, output).done;
    expect([code, stderr]).to.eql([0, '']);
    expect(stdout).to.match(/^Wrote 299700 totals, [1-9]\d* of them in an earlier run, and rejected 300 /);
    expect(linesOf(`${output}.rejects`)).to.have.length(300);

    writeFileSync(input, `id,cost,count\n${orders.slice(0, 200).join('')}`);
    const failed = await example('nightly.js', input, output).done;
    expect(failed.code).to.equal(65);
    expect(failed.stderr).to.include('RangeError: order').and.include(`${output}.rejects.partial`);
    expect(linesOf(output).join() === totals.join()).to.equal(true);

    writeFileSync(input, `id,price,count\n${orders[0]}`);
    expect(await stdoutOf(example('nightly.js', input, output))).to.match(/^Wrote 1 totals/);
  });

  const entries = {
    'write-afresh.js': (output) => linesOf(output),
    'upsert-by-key.js': (store) =>
      readdirSync(store).map((name) => `${name},${readFileSync(join(store, name))}`),
  };
  for (const [name, entriesIn] of Object.entries(entries)) {
    it(`${name} writes each result once, though it is killed at random moments`, async () => {
      const output = tempFile();
      const recordedBytes = () => statSync(`${output}.checkpoint`, { throwIfNoEntry: false })?.size ?? 0;
      const steps = range(4).map(() => Math.ceil(Math.random() * 4000));
      for (const step of steps) {
        const [goal, killed] = [recordedBytes() + step, withCheapKeys(name, output)];
        await until(() => recordedBytes() >= goal || killed.child.exitCode !== null);
        killed.child.kill('SIGKILL');
        const { signal, stderr } = await killed.done;
        expect(stderr).to.equal('');
        if (step === steps[0]) expect(signal).to.equal('SIGKILL');
      }
      await stdoutOf(withCheapKeys(name, output));
      const expected = range(600).map((n) => `password ${n},${cheapKey(`password ${n}`)}`);
      expect(entriesIn(output).sort(), `killed after ${steps} bytes`).to.eql(expected.sort());
    });
  }
});
