import { appendFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import { csv, jsonLines, lines } from '../../lib/files/index.js';
import { watchDisk } from '../support/disk.js';
import { range, rejection, tempFolder, watchWarnings } from '../support/helpers.js';
import { stepRun, stepWrite } from '../support/stepped-run.js';

describe('a last record without a line end', () => {
  let folder, log, checkpoint, warnings;
  beforeEach(() => {
    watchDisk();
    folder = tempFolder();
    [log, checkpoint, warnings] = [join(folder, 'log'), join(folder, 'checkpoint'), watchWarnings()];
  });
  afterEach(async () => expect(await warnings()).to.eql([]));

  const read = (name) =>
    String((name.endsWith('.gz') ? gunzipSync : Buffer.from)(readFileSync(join(folder, name))));

  /** Adds to the log, runs the job, and gives the indexes of the tasks that ran. */
  async function after(text, job, step = stepWrite) {
    appendFileSync(log, text);
    const stepped = step({ checkpoint, tasks: lines(log), ...job }, { stopOnError: false });
    await stepped.drain();
    return stepped.session.submitted;
  }

  for (const name of ['out', 'out.gz']) {
    it(`is done again each time it has grown, and only then, for ${name}`, async () => {
      const job = { to: lines(join(folder, name)) };
      for (const [text, ran, output] of [
        ['1,5\n2,12', [0, 1], '1,5\n2,12\n'],
        ['', [], '1,5\n2,12\n'],
        ['3', [1], '1,5\n2,123\n'],
        ['45\n3,', [1, 2], '1,5\n2,12345\n3,\n'],
        ['\n4,0\n', [3], '1,5\n2,12345\n3,\n4,0\n'],
      ])
        expect([await after(text, job), read(name)]).to.eql([ran, output]);
      expect(readdirSync(folder)).to.eql(['checkpoint', 'log', name]);
    });

    it(`leaves the rejects of ${name} once it is whole`, async () => {
      const job = {
        tasks: jsonLines(log),
        to: jsonLines(join(folder, name)),
        rejects: join(folder, `no.${name}`),
      };
      await after('{"a":0}\n{"a":1}\nbad\n{"a":', job);
      expect(read(`no.${name}`).match(/"index":\d/g)).to.eql(['"index":2', '"index":3']);
      expect(await after('3}\n', job)).to.eql([3]);
      expect(read(`no.${name}`).match(/"index":\d/g)).to.eql(['"index":2']);
      expect(read(name)).to.equal('{"a":0}\n{"a":1}\n{"a":3}\n');
    });

    it(`leaves ${name} if it gives no record any more`, async () => {
      const job = { action: (line) => (line === 'skip' ? undefined : line), to: lines(join(folder, name)) };
      await after('a\nsk', job);
      await after('ip\n', job);
      expect(read(name)).to.equal('a\n');
    });
  }

  for (const columns of [undefined, ['ab']]) {
    it(`gives one header if it is the only record, ${columns ? 'with' : 'without'} "columns"`, async () => {
      const job = {
        action: (line) => ({ [columns ?? line]: line }),
        to: csv(join(folder, 'out'), { columns }),
      };
      await after('a', job);
      await after('b\n', job);
      expect(read('out')).to.equal('ab\nab\n');
    });
  }

  it('is done again under "only", and by a run', async () => {
    for (const [job, step] of [[{ only: '1:*', to: lines(join(folder, 'out')) }], [{}, stepRun]]) {
      writeFileSync(log, '');
      checkpoint += '2';
      await after('0\n1\n2,12', job, step);
      expect(await after('345\n3\n', job, step)).to.eql([2, 3]);
      expect(await after('', job, step)).to.eql([]);
    }
    expect(read('out')).to.equal('1\n2,12345\n3\n');
  });

  it('excuses no other change', async () => {
    const job = { to: lines(join(folder, 'out')) };
    await after('1,5\n2,12', job);
    for (const text of ['1,6\n2,12345\n', '1,5\n2,13345\n', '1,5\n2,1']) {
      writeFileSync(log, text);
      expect((await rejection(after('', job))).message).to.include('the input has changed');
    }
    expect(read('out')).to.equal('1,5\n2,12\n');
  });

  it('is not run again after a pause and a stop', async () => {
    writeFileSync(log, 'a\nb');
    const job = { tasks: lines(log), to: lines(join(folder, 'out')), checkpoint };
    const { session, run, ended } = await stepWrite(job).pulled(2);
    session.finish(1);
    await run.pause();
    run.stop('enough');
    await rejection(ended);
    expect([await after('', job), await after('c\n', job), read('out')]).to.eql([[0], [1], 'a\nbc\n']);
  });

  for (const name of ['out', 'out.gz'])
    it(`is committed like any other, and can still grow after a stop, for ${name}`, async () => {
      writeFileSync(log, 'a\nb');
      const job = { tasks: lines(log), to: lines(join(folder, name)), checkpoint };
      const { session, store, run, ended } = await stepWrite(job).pulled(2);
      session.finishBatch(0, 1);
      expect([...store.flush()].map(({ kind }) => kind)).to.eql(['writing']);
      run.stop('enough');
      await rejection(ended);
      expect(readdirSync(folder)).to.include(`${name}.partial`).and.not.include(name);
      expect([await after('c\nd', job), read(name)]).to.eql([[1, 2], 'a\nbc\nd\n']);
    });

  it('is followed by the records of later files as if it had its line end', async () => {
    const [next, out] = [join(folder, 'next'), join(folder, 'out')];
    writeFileSync(next, 'c\nd');
    const job = { tasks: lines([log, next]), to: lines(out) };
    await after('a\nb', job);
    appendFileSync(next, 'e');
    expect([await after('', job), read('out')]).to.eql([[3], 'a\nb\nc\nde\n']);
  });

  it('holds up no record that only spans two chunks', async () => {
    const text = range(12).map((n) => `${String(n).repeat(300_000)}\n`);
    await after(text.join(''), { to: lines(join(folder, 'out')) });
    expect(read('out') === text.join('')).to.equal(true);
  });
});
