import fs, { appendFileSync, existsSync, mkdirSync, readdirSync, truncateSync, writeFileSync } from 'node:fs';
import { createServer, Server } from 'node:net';
import { join } from 'node:path';
import { expect } from 'chai';
import { CheckpointError } from '../../lib/errors.js';
import {
  CheckpointDriver,
  float64s,
  recordOf,
  recordsIn,
  replaceInFs,
  systemError,
} from '../support/checkpoint.js';
import { intercept, withoutFlock } from '../support/disk.js';
import { range, rejection, tempFolder } from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';

describe("a checkpoint's file", () => {
  let driver, path;
  const ran = async (...args) => (await driver.run(...args)).ran;

  beforeEach(() => ({ path } = driver = new CheckpointDriver()));

  async function expectRefusal(bytes, message) {
    writeFileSync(path, bytes);
    const error = await rejection(driver.open());
    expect(error).to.be.instanceOf(CheckpointError).and.not.have.property('cause');
    expect(error.message).to.match(message);
    expect(driver.bytes.equals(bytes), 'the file is untouched').to.equal(true);
  }

  describe('after a kill or a power cut', () => {
    it('drops a tail that is torn at any byte', async () => {
      withoutFlock();
      await driver.run([1, 2, 3]);
      const [whole, successes] = [driver.bytes, recordsIn(path).slice(2)];
      for (let length = 0; length <= whole.length; length++) {
        truncateSync(path, length);
        const lost = range(3).filter((index) => successes[index].end > length);
        expect(await driver.run([1, 2, 3])).to.eql({ results: [1, 2, 3], ran: lost });
        expect(driver.bytes.equals(whole), `cut at ${length}`).to.equal(true);
      }
    });

    it('counts as new if it ends within its preamble or its identity', async () => {
      await driver.run([1]);
      const whole = driver.bytes;
      for (const length of [5, 12, 30]) {
        truncateSync(path, length);
        expect([await ran([1]), driver.bytes]).to.eql([[0], whole]);
      }
    });

    it('keeps a torn tail until there is something to write, and then leaves none of it', async () => {
      await driver.run([1, 2]);
      const whole = driver.bytes;
      truncateSync(path, whole.length - 1);
      appendFileSync(path, 'torn'.repeat(50));
      const torn = driver.bytes;
      expect([await ran([1]), driver.bytes]).to.eql([[], torn]);
      expect([await ran([1, 2]), driver.bytes]).to.eql([[1], whole]);
    });

    it('does not take a record inside a torn result for one of its own', async () => {
      const tasks = [1, Buffer.concat([recordOf(Buffer.alloc(20, 1)), Buffer.from('rest')])];
      await driver.run(tasks);
      truncateSync(path, driver.bytes.length - 1);
      expect(await ran(tasks)).to.eql([1]);
    });

    it('takes a last record for torn if it is too short to name a task', async () => {
      await driver.run([1]);
      appendFileSync(path, recordOf(float64s(1)));
      expect(await ran([1, 2])).to.eql([1]);
    });

    /** Zeroes a part of a file of 60 successes. Gives its bytes, and the indexes of the successes that were hit. */
    async function withZeros(partOf) {
      await driver.run(range(60));
      const successes = recordsIn(path).slice(2);
      const [from, to] = partOf(successes.find(({ start }) => start > 600).start);
      const [whole, bytes] = [driver.bytes, driver.bytes.fill(0, from, to)];
      const isHit = ({ start, end }) => !whole.subarray(start, end).equals(bytes.subarray(start, end));
      return { bytes, hit: range(60).filter((index) => isHit(successes[index])) };
    }

    for (const [what, partOf] of [
      ['a whole sector', () => [512, 1024]],
      ['the rest of a sector, from where a record began', (start) => [start, 1024]],
    ]) {
      it(`runs only the tasks again that were in ${what}`, async () => {
        const { bytes, hit } = await withZeros(partOf);
        writeFileSync(path, bytes);
        expect(await driver.run(range(60))).to.eql({ results: range(60), ran: hit });
        expect(await ran(range(60))).to.eql([]);
      });
    }

    for (const [what, partOf] of [
      ['fill less than a sector', () => [600, 1024]],
      ['stop short of the end of their sector', (start) => [start, 900]],
    ]) {
      it(`takes zeros for damage if they ${what}`, async () => {
        await expectRefusal((await withZeros(partOf)).bytes, /damaged at byte/);
      });
    }

    it('tells 512 zeros in a row from 511', async () => {
      const tasks = [Buffer.alloc(600, 1), 2];
      await driver.run(tasks);
      const [whole, from] = [driver.bytes, recordsIn(path)[2].end - 550];
      await expectRefusal(Buffer.from(whole).fill(0, from, from + 511), /damaged at byte/);
      writeFileSync(path, whole.fill(0, from, from + 512));
      expect(await ran(tasks)).to.eql([0]);
    });

    it('is refused if its identity is lost, since nothing then says whose results it holds', async () => {
      await expectRefusal((await withZeros(() => [12, 1024])).bytes, /damaged at byte 12\./);
    });
  });

  describe('is refused', () => {
    it('if it is damaged at any byte before its last record', async () => {
      withoutFlock();
      await driver.run([1, 2, 3]);
      const whole = driver.bytes;
      for (const { start, end } of recordsIn(path).slice(0, -1)) {
        for (let at = start; at < end; at++)
          await expectRefusal(whole.with(at, whole[at] ^ 0x10), new RegExp(`damaged at byte ${start}\\.`));
      }
    });

    it('with the length to cut a damaged one to, after which it resumes', async () => {
      await driver.run([1, 2, 3]);
      const [whole, { start, end }] = [driver.bytes, recordsIn(path)[3]];
      for (const at of [start, start + 4, end - 1])
        await expectRefusal(whole.with(at, whole[at] ^ 1), new RegExp(`cut it to ${start} bytes`));
      truncateSync(path, start);
      expect(await ran([1, 2, 3])).to.eql([1, 2]);
    });

    it('if it is another kind of file, or of a version that is unknown', async () => {
      await driver.run([1]);
      const whole = driver.bytes;
      await expectRefusal(whole.with(8, 4), /"incremental"/);
      await expectRefusal(whole.with(8, 5), /version, 5, is newer/);
      await expectRefusal(Buffer.from('\x89FRWRIT\n and the rest', 'latin1'), /checkpoint of a `write`/);
      const texts = ['x', 'name,size\n'.repeat(9)].map((text) => Buffer.from(text));
      for (const bytes of [whole.with(8, 0), whole.with(9, 1), ...texts])
        await expectRefusal(bytes, /not a checkpoint/);
    });

    it('if it is not a regular file', async () => {
      expect((await rejection(driver.open({ path: '/dev/null' }))).message).to.include('not a regular file');
    });

    it('while it is open under any name, which holds up no other file', async () => {
      const first = await driver.open();
      fs.linkSync(path, `${path}.link`);
      expect((await rejection(driver.open({ path: `${path}.link` }))).message).to.include('a live run');
      await driver.run([1], { path: `${path}.other` });
      await first.close();
      expect(await ran([1])).to.eql([0]);
    });

    it("with the system's reason if it cannot be locked", async function () {
      if (process.platform !== 'linux') this.skip();
      intercept(Server.prototype, 'listen', () => {
        throw systemError('EMFILE');
      });
      expect((await rejection(driver.open())).cause).to.include({ code: 'EMFILE' });
    });

    it('while a run of another release holds the lock, whose name never changes', async function () {
      if (process.platform !== 'linux') this.skip();
      await driver.run([1]);
      const { dev, ino } = fs.statSync(path, { bigint: true });
      const name = `\0fork-reactor-checkpoint-${dev}-${ino}`.padEnd(108, '-');
      const server = createServer();
      await new Promise((resolve) => server.listen(name, resolve));
      afterSpec(() => new Promise((resolve) => server.close(resolve)));
      expect((await rejection(driver.open())).message).to.include('a live run');
    });
  });

  describe('on the disk', () => {
    it('is synced with its folder when it is new, and again before the first result of an epoch', async () => {
      await driver.run([1, 2]);
      const [identity, epoch, , last] = recordsIn(path);
      expect(driver.synced.splice(0)).to.eql([identity.end, 'folder', epoch.end, last.end]);
      await driver.run([1, 2]);
      expect(driver.synced).to.eql([]);
    });

    it('holds a result once it is flushed, and keeps it once it is synced', async () => {
      const checkpoint = await driver.open();
      checkpoint.restore(0, 'task');
      driver.save(checkpoint, 0, 'the result');
      expect(driver.bytes.includes('the result')).to.equal(true);
      await checkpoint.sync();
      expect(driver.synced.at(-1)).to.equal(driver.bytes.length);
      await checkpoint.close();
    });

    it('is whole when the system reads and writes a few bytes at a time', async () => {
      for (const name of ['readSync', 'writeSync']) {
        const whole = fs[name];
        replaceInFs(name, (fd, bytes, offset, length, at) =>
          whole(fd, bytes, offset, Math.min(length, 50), at),
        );
      }
      const tasks = ['a'.repeat(300), 'b'];
      await driver.run(tasks);
      expect(await driver.run(tasks)).to.eql({ results: tasks, ran: [] });
    });

    it('is made in a folder that does not exist yet, or that cannot be synced', async () => {
      intercept(fs.promises, 'open', async (real, ...args) =>
        Object.assign(await real(...args), { sync: () => Promise.reject(systemError('EINVAL')) }),
      );
      path = join(tempFolder(), 'new/folder/job.checkpoint');
      expect([await ran([1], { path }), await ran([1], { path })]).to.eql([[0], []]);
    });

    it('is not made for a run that stops before a worker has named its action', async () => {
      const action = { kind: 'defined', module: 'file:///a.js', definition: {} };
      expect(await driver.open({ action, actionName: async () => undefined })).to.equal(undefined);
      expect(existsSync(path)).to.equal(false);
    });

    for (const [code, message] of [
      ['ENOSPC', /the disk is full/],
      ['EIO', /EIO.* can be read and written/],
    ]) {
      it(`reports ${code} from a write once, rejects when it is closed, and can then be resumed`, async () => {
        await driver.run([1]);
        const [checkpoint, cause, { writeSync }] = [await driver.open(), systemError(code), fs];
        replaceInFs('writeSync', () => {
          throw cause;
        });
        for (const index of [1, 2]) driver.save(checkpoint, index, checkpoint.restore(index, index));
        const errors = [...driver.errors, await rejection(checkpoint.close())];
        replaceInFs('writeSync', writeSync);
        expect(errors).to.have.length(2);
        for (const error of errors) {
          expect(error).to.be.instanceOf(CheckpointError).and.include({ cause });
          expect(error.message).to.match(message);
        }
        expect(await ran([1, 2])).to.eql([1]);
      });
    }

    it("gives the system's error as the cause when it cannot be opened or begun", async () => {
      mkdirSync(`${path}.folder`);
      const notOpened = await rejection(driver.open({ path: `${path}.folder` }));
      replaceInFs('fdatasync', (_fd, done) => done(systemError('EIO')));
      const notBegun = await rejection(driver.open());
      for (const error of [notOpened, notBegun]) expect(error).to.be.instanceOf(CheckpointError);
      expect([notOpened.cause.code, notBegun.cause.code]).to.eql(['EISDIR', 'EIO']);
    });

    it('leaves no descriptor open, whether it was used or refused', async function () {
      if (!existsSync('/proc/self/fd')) this.skip();
      // Node keeps a spare descriptor from the first time that it listens.
      await driver.run([1], { path: `${path}.first` });
      const before = readdirSync('/proc/self/fd');
      const checkpoint = await driver.open();
      await rejection(driver.open());
      await checkpoint.close();
      await rejection(driver.open({ shared: 'another' }));
      expect(readdirSync('/proc/self/fd')).to.eql(before);
    });
  });

  for (const [how, key] of [
    ['by index', undefined],
    ['by key', String],
  ]) {
    it(`runs the tasks again whose results another program cuts off during a run, ${how}`, async () => {
      const tasks = ['first', 'second', 'third'];
      await driver.run(tasks, { key });
      const checkpoint = await driver.open({ key });
      truncateSync(path, recordsIn(path)[3].end - 2);
      const results = tasks.map((task, index) => checkpoint.restore(index, task)?.result);
      await checkpoint.close();
      expect(results).to.eql(['first', undefined, undefined]);
    });
  }
});
