import fs, { copyFileSync, readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { Appender } from '../../lib/checkpoint/appender.js';
import { FollowedFile } from '../../lib/checkpoint/followed-file.js';
import { openLocked } from '../../lib/checkpoint/lock.js';
import { replaceInFs, systemError } from '../support/checkpoint.js';
import { inbox, rejection, tempFile } from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';

describe("a checkpoint's appender", () => {
  let path, appender, timers, warnings, errors;
  const text = () => readFileSync(path, 'latin1');
  const append = (more) => {
    appender.out.append(Buffer.from(more));
    appender.flush();
  };

  /** What the file held each time that the disk was told to keep it. */
  function watchSyncs(error = null) {
    const synced = inbox();
    replaceInFs('fdatasync', (_fd, done) => (synced.add(text()), done(error)));
    replaceInFs('fdatasyncSync', () => synced.add(text()));
    return synced;
  }

  beforeEach(async () => {
    [path, timers, warnings, errors] = [tempFile(), new Set(), [], []];
    const after = (ms, fire) => {
      const timer = { ms, fire };
      timers.add(timer);
      return () => timers.delete(timer);
    };
    const file = new FollowedFile(await openLocked(path), path, ({ message }) => warnings.push(message));
    appender = new Appender(file, 0, (error) => errors.push(error), { after });
    afterSpec(() => file.release());
    replaceInFs('fdatasync', (_fd, done) => done(null));
  });

  it('has the disk keep what it wrote half a second later, each time, and sets no timer while idle', async () => {
    const synced = watchSyncs();
    for (const count of [1, 2]) {
      appender.flush();
      expect(timers.size).to.equal(0);
      append('a');
      append('b');
      expect([...timers].map(({ ms }) => ms)).to.eql([500]);
      [...timers][0].fire();
      await synced.count(count);
    }
    expect(synced.items).to.eql(['ab', 'abab']);
  });

  it('syncs at once when asked to', async () => {
    const synced = watchSyncs();
    appender.out.append(Buffer.from('a'));
    appender.flushToDisk();
    appender.out.append(Buffer.from('b'));
    await appender.sync();
    expect([synced.items, timers.size]).to.eql([['a', 'ab'], 0]);
  });

  it('reports a failed sync once, and writes no more', async () => {
    const error = new Error('the disk has failed');
    watchSyncs(error);
    append('a');
    expect(await rejection(appender.sync())).to.equal(error);
    append('b');
    expect(await rejection(appender.sync())).to.equal(error);
    expect([errors, text()]).to.eql([[error], 'a']);
  });

  for (const [call, act] of [
    ['fdatasyncSync', () => appender.flushToDisk()],
    ['ftruncateSync', () => appender.undo()],
  ]) {
    it(`reports it when ${call} fails`, async () => {
      const error = systemError('EIO');
      append('a');
      replaceInFs(call, () => {
        throw error;
      });
      act();
      expect([errors, await rejection(appender.sync())]).to.eql([[error], error]);
    });
  }

  it('completes a large copy, but not one that differs near its end', async () => {
    const large = 'abcdefg'.repeat(200_000);
    append(large);
    putInPlace(large.slice(0, 1000));
    await appender.sync();
    putInPlace(large);
    await appender.sync();
    append('h');
    expect(text() === `${large}h`).to.equal(true);
    putInPlace(`${large.slice(0, -1)}x`);
    await appender.sync();
    expect(warnings.map((message) => /by (a copy|another file)/.exec(message)[1])).to.eql([
      'a copy',
      'a copy',
      'another file',
    ]);
  });

  it('leaves a file alone that another run holds in its place', async () => {
    append('ab');
    putInPlace('a');
    const other = await openLocked(path);
    afterSpec(other.release);
    await appender.sync();
    expect([text(), errors]).to.eql(['a', []]);
    expect(warnings.join()).to.include('replaced by another file');
  });

  it('unlocks each file that it has looked at or left', async () => {
    append('a');
    const links = ['', 'a', 'x'].map(
      (content, n) => (writeFileSync(`${path}.${n}`, content), `${path}.${n}`),
    );
    for (const link of links) {
      rmSync(path);
      fs.linkSync(link, path);
      await appender.sync();
    }
    const reopen = async (link) => (await openLocked(link)).release();
    for (const link of [links[0], links[2]]) await reopen(link);
    expect((await rejection(reopen(links[1]))).message).to.include('a live run is using it');
  });

  it('completes a copy that has taken the place of its file, locks it and goes on in it', async () => {
    for (const expected of ['abc', 'abcdabc']) {
      append('a');
      copyFileSync(path, `${path}.copy`);
      append('b');
      renameSync(`${path}.copy`, path);
      append('c');
      await appender.sync();
      expect(text()).to.equal(expected);
      append('d');
    }
    expect((await rejection(openLocked(path))).message).to.include('a live run is using it');
    expect(warnings[0]).to.include('was replaced by a copy');
  });

  const putInPlace = (other) => (writeFileSync(`${path}.other`, other), renameSync(`${path}.other`, path));
  for (const [how, change, left] of [
    ['replaced by another file', () => putInPlace('x'), 'x'],
    ['replaced by another file', () => putInPlace('ab, and more'), 'ab, and more'],
    ['changed by another program', () => truncateSync(path, 1), 'a'],
  ]) {
    it(`warns that its file was ${how}, and leaves "${left}" alone`, async () => {
      append('ab');
      change();
      append('c');
      await appender.sync();
      append('d');
      expect([text(), warnings.length, errors]).to.eql([left, 1, []]);
      expect(warnings[0]).to.include(`was ${how} during the run`);
    });
  }

  it('warns that its file was deleted, and does not bring it back', async () => {
    append('a');
    rmSync(path);
    await appender.sync();
    expect(warnings.join()).to.include('was moved or deleted during the run');
    expect(fs.existsSync(path)).to.equal(false);
  });
});
