import fs, { appendFileSync, existsSync, readdirSync, rmSync, statSync } from 'node:fs';
import { expect } from 'chai';
import { InputError, OutputError } from 'fork-reactor';
import { jsonLines, lines, paths } from 'fork-reactor/files';
import { systemError } from '../support/checkpoint.js';
import { intercept, pathOf } from '../support/disk.js';
import { contentsOf, folderWith, toJsonLines } from '../support/files.js';
import { collect, range, rejection, watchWarnings } from '../support/helpers.js';
import { carryOn, inProcess, keyed, setUp } from '../support/incremental.js';

describe('incremental into `partitioned`', () => {
  it('touches no part of an unchanged file, and publishes nothing from a run that fails', async () => {
    const { split, edit, remove, at, parts } = setUp({ a: keyed(1, 2), b: keyed(2), c: keyed(3) });
    await split();
    const before = contentsOf(at('out'));
    const [kept] = Object.keys(before).filter((name) => name.startsWith('k=1/part-a-'));
    const { ctimeMs } = statSync(at(`out/${kept}`));
    remove('c');
    edit({ b: keyed(4), d: '1 2\n' });
    await rejection(split({ maxFailures: 0 }, carryOn));
    expect(contentsOf(at('out'))).to.eql(before);
    remove('d');
    await split();
    expect([await parts(), statSync(at(`out/${kept}`)).ctimeMs, existsSync(at('out/k=3'))]).to.eql([
      [{ k: 1 }, { k: 2 }, { k: 4 }],
      ctimeMs,
      false,
    ]);
  });

  it('is refused by our readers in the middle of a change, which the next run completes', async () => {
    const { split, edit, parts, seen, at } = setUp({ a: keyed(1, 2) });
    await split();
    edit({ a: keyed(2, 3) });
    let isBroken = true;
    intercept(fs, 'renameSync', (real, from, to) =>
      isBroken && to.includes('k=3') ? real('', to) : real(from, to),
    );
    await rejection(split());
    for (const where of [at('out'), at('out/k=2'), at('out/*/*.jsonl'), at('*/k=2/*')])
      expect((await rejection(collect(jsonLines(where)))).message).to.include('a job is changing');
    isBroken = false;
    await split();
    expect([seen, await parts()]).to.eql([[], [{ k: 2 }, { k: 3 }]]);
  });

  it('is never read as a mix of two versions, nor is a folder that is replaced whole', async () => {
    for (const job of [{}, { incremental: false, checkpoint: undefined }]) {
      const { split, edit, at } = setUp({ a: keyed(...range(80)) });
      await split(job);
      const read = async () => {
        for await (const { k, isNew } of jsonLines(at('out'))) {
          expect(isNew).to.equal(undefined);
          if (k !== 0) continue;
          edit({ a: toJsonLines(range(80).map((k) => ({ k, isNew: true }))) });
          await split(job);
        }
      };
      expect(await rejection(read()))
        .to.be.instanceOf(InputError)
        .with.property('message')
        .that.includes('while it was being read');
    }
  });

  it('is no success either if it changes while its paths are in use', async () => {
    for (const job of [{}, { incremental: false, checkpoint: undefined }]) {
      const { split, edit, at } = setUp({ a: keyed(1, 2) });
      await split(job);
      let version = 0;
      const action = async (path) => {
        if (!path.includes('k=1')) return path;
        edit({ a: toJsonLines([1, 2].map((k) => ({ k, version: ++version }))) });
        await split(job);
        return path;
      };
      const tasks = paths(at('out'));
      for (const use of [
        () => inProcess().run({ action, tasks }),
        () => inProcess().write({ action, tasks, to: lines(at('list')) }),
        async () => {
          for await (const path of tasks) await action(path);
        },
      ]) {
        const error = await rejection(use());
        expect(error).to.be.instanceOf(InputError);
        expect(error.message).to.include('while it was being read');
      }
      expect(existsSync(at('list'))).to.equal(false);
      expect(await inProcess().run({ action: (path) => path, tasks })).to.have.length(2);
    }
  });

  it('warns in every run of an outdated part that someone has changed, until that is gone', async () => {
    const warnings = watchWarnings();
    const { split, edit, at } = setUp({ a: keyed(1) });
    await split();
    const part = at(`out/${Object.keys(contentsOf(at('out'))).find((name) => name[0] === 'k')}`);
    appendFileSync(part, '\n');
    edit({ a: keyed(2) });
    for (const isThere of [true, true, false]) {
      if (!isThere) rmSync(part);
      await split();
    }
    expect((await warnings()).map(({ message }) => message.startsWith(part))).to.eql([true, true]);
    expect(readdirSync(at('out')).sort()).to.eql(['.fork-reactor-manifest', 'k=2']);
  });

  it("takes over a folder that was written whole, and refuses one with a user's files", async () => {
    const { split, parts, at } = setUp({ a: keyed(1) });
    folderWith({ notes: '' }, at('out'));
    expect(await rejection(split()))
      .to.be.instanceOf(OutputError)
      .with.property('message')
      .that.includes('holds notes');
    rmSync(at('out/notes'));
    for (const job of [
      { incremental: false, checkpoint: undefined },
      {},
      { incremental: false, checkpoint: undefined },
      {},
    ]) {
      await split(job);
      expect(await parts()).to.eql([{ k: 1 }]);
    }
  });

  it('gives a new key no folder that a disk could take for that of an unchanged part', async () => {
    const { split, edit, at, parts } = setUp({ a: keyed('de') });
    await split();
    edit({ b: keyed('DE') });
    await split();
    const folders = readdirSync(at('out')).filter((name) => name[0] !== '.');
    expect(new Set(folders.map((name) => name.toLowerCase())).size).to.equal(2);
    expect(await parts()).to.have.deep.members([{ k: 'de' }, { k: 'DE' }]);
  });

  it('leaves the folder as it was if the disk is full before the change is decided', async () => {
    const { split, edit, at, parts, seen } = setUp({ a: keyed(1) });
    await split();
    const before = contentsOf(at('out'));
    edit({ a: keyed(2, 3) });
    let isFull = true;
    intercept(fs, 'fdatasync', (real, fd, done) =>
      isFull && pathOf(fd).startsWith(at('out/')) ? done(systemError('ENOSPC')) : real(fd, done),
    );
    expect(await rejection(split())).to.be.instanceOf(OutputError);
    expect(contentsOf(at('out'))).to.eql(before);
    isFull = false;
    await split();
    expect([seen, await parts()]).to.eql([[], [{ k: 2 }, { k: 3 }]]);
  });
});
