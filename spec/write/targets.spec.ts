import { createHash } from 'node:crypto';
import fs, {
  appendFileSync,
  chmodSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { PassThrough, Writable } from 'node:stream';
import { crc32, gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import { checkApartFrom, realPathOf, targetsFor } from '../../lib/write/paths.js';
import { CommitFile } from '../../lib/write/resume/commit-file.js';
import { intercept, openDescriptorCount, watchDisk } from '../support/disk.js';
import { fileWith, textOf } from '../support/files.js';
import { range, rejection, tempFile, tempFolder } from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';
import { isPending, turn } from '../support/stepped-run.js';

const MIB = 2 ** 20;
const besides = (path) => readdirSync(dirname(path));
const modeOf = (path) => statSync(path).mode & 0o777;

/** Closes `thing` after the spec, unless the spec has done that. */
function closedInTheEnd(thing) {
  const close = thing.close.bind(thing);
  let closing;
  thing.close = (keepsPartial) => (closing ??= Promise.resolve(close(keepsPartial)));
  afterSpec(() => thing.close(false));
  return thing;
}

const targetAt = (to, checkpoint) =>
  closedInTheEnd(targetsFor({ to, checkpoint, inputs: [] }, expect.fail)[0]);

/** Opens a target with a checkpoint, goes on from `mark`, and writes. */
async function writing(path, mark, ...texts) {
  const target = targetAt(path, '/no/checkpoint');
  await target.open();
  if (mark) expect(await target.has(mark), 'has the mark').to.equal(true);
  await target.begin(mark);
  for (const text of texts) await target.write(Buffer.from(text));
  return target;
}

async function finish(target) {
  await target.end?.();
  const mark = await target.sync();
  await target.prepare();
  await target.publish();
  await target.close(false);
  return mark;
}

async function stop(target) {
  const mark = await target.sync();
  await target.close(true);
  return mark;
}

async function has(path, mark) {
  const target = targetAt(path, '/no/checkpoint');
  await target.open();
  return target.has(mark).finally(() => target.close(true));
}

describe('an output file', () => {
  let steps;
  beforeEach(() => void (steps = watchDisk()));

  it('syncs a large file as it grows, waits for that before closing, and fails later if that has failed', async () => {
    const syncs = [];
    intercept(fs, 'fdatasync', (_real, _fd, done) => syncs.push(done));
    const [failing, closing] = [targetAt(tempFile()), targetAt(tempFile())];
    for (const target of [failing, closing]) {
      await target.open();
      await target.begin(undefined);
      for (const size of [8 * MIB, 8 * MIB]) await target.write(Buffer.alloc(size));
    }
    const closed = closing.close(false);
    expect([syncs.length, await isPending(closed)]).to.eql([2, true]);
    syncs[0](new Error('the disk is gone'));
    syncs[1]();
    await closed;
    expect((await rejection(failing.prepare())).message).to.equal('the disk is gone');
  });

  it("has the disk keep its partial file's name before a checkpoint counts on that, and its final name", async () => {
    const path = tempFile();
    const target = await writing(path);
    expect(steps.splice(0)).to.eql([['sync', dirname(path)]]);
    await target.prepare();
    await target.publish();
    expect(steps).to.eql([
      ['sync', `${path}.partial`],
      ['rename', `${path}.partial`],
      ['sync', dirname(path)],
    ]);
  });

  it('is written where folders cannot be opened or synced', async () => {
    const path = tempFile();
    const failures = [
      () => Promise.reject(new Error('no open')),
      (real) =>
        real().then((folder) => Object.assign(folder, { sync: () => Promise.reject(new Error('no sync')) })),
    ];
    intercept(fs.promises, 'open', (real, ...args) => failures.shift()(() => real(...args)));
    await finish(await writing(path, undefined, 'text'));
    expect(textOf(path)).to.equal('text');
  });

  it('gets all bytes when the system takes only a few at a time', async () => {
    intercept(fs, 'write', (real, fd, bytes, at, length, ...rest) =>
      real(fd, bytes, at, at + length > bytes.length ? length : Math.min(2, length), ...rest),
    );
    const path = tempFile();
    await finish(await writing(path, undefined, 'abcde', 'fgh'));
    expect(textOf(path)).to.equal('abcdefgh');
  });

  it('gets all bytes of several pieces, wherever the system stops taking them', async () => {
    let taken;
    intercept(fs, 'writev', (real, fd, pieces, ...rest) =>
      real(fd, [Buffer.concat(pieces).subarray(0, taken)], ...rest),
    );
    for (taken of range(7)) {
      const path = tempFile();
      const target = await writing(path, undefined, '>');
      await target.writev(['ab', 'c', 'def'].map((text) => Buffer.from(text)));
      await finish(target);
      expect(textOf(path)).to.equal('>abcdef');
    }
  });

  it('is never more open than the file that it replaces', async () => {
    const path = fileWith('out', 'yesterday');
    chmodSync(path, 0o400);
    const target = await writing(path);
    expect(modeOf(`${path}.partial`)).to.equal(0o600);
    await finish(target);
    expect(modeOf(path)).to.equal(0o400);
  });

  it('is removed when the program exits, but only without a checkpoint', async () => {
    for (const checkpoint of [undefined, '/no/checkpoint']) {
      const [path, before] = [tempFile(), process.listeners('exit')];
      const added = () => process.listeners('exit').filter((each) => !before.includes(each));
      const target = targetAt(path, checkpoint);
      await target.open();
      await target.begin();
      for (const listener of added()) listener();
      expect(besides(path)).to.have.length(checkpoint ? 1 : 0);
      await target.close(false);
      expect(added()).to.eql([]);
    }
  });

  it('is refused if a link is in the place of its partial file, which is then left alone', async () => {
    const [path, other] = [tempFile(), fileWith('other', 'precious')];
    symlinkSync(other, `${path}.partial`);
    expect((await rejection(targetAt(path).open())).message).to.include('in the way');
    expect(textOf(other)).to.equal('precious');
  });

  it("is refused while a run writes it, and with the system's reason if it cannot be made", async () => {
    const path = tempFile();
    await writing(path);
    expect(await rejection(targetAt(path).open())).to.include({ name: 'OutputError' });
    intercept(fs, 'mkdirSync', () => expect.fail('no folder'));
    expect((await rejection(targetAt(join(path, 'in/it')).open())).message).to.equal('no folder');
  });

  it('goes on from a mark of over a megabyte, and drops what was written after it', async () => {
    const [path, text] = [tempFile(), 'abc'.repeat(MIB / 2)];
    const target = await writing(path, undefined, text);
    const mark = await target.sync();
    await target.write(Buffer.from('unsynced'));
    await target.close(true);
    await finish(await writing(path, mark, 'end'));
    expect(textOf(path) === `${text}end`).to.equal(true);
  });

  it('is refused if another run gives the partial file its name while this one takes the lock', async () => {
    const path = tempFile();
    writeFileSync(`${path}.partial`, 'whole');
    const target = targetAt(path);
    const opening = target.open();
    renameSync(`${path}.partial`, path);
    expect((await rejection(opening)).message).to.include('a live run');
    await target.close(false);
    expect(textOf(path)).to.equal('whole');
  });

  it('notices when its partial file is replaced or added to, and removes only its own', async () => {
    for (const [harm, left] of [
      [(partial) => appendFileSync(partial, 'more'), []],
      [(partial) => (rmSync(partial), writeFileSync(partial, 'text')), ['file.partial']],
    ]) {
      const path = tempFile();
      const target = await writing(path, undefined, 'text');
      harm(`${path}.partial`);
      expect((await rejection(target.publish())).message).to.include('something else');
      await target.close(false);
      expect(besides(path)).to.eql(left);
    }
  });

  it("leaves an earlier run's partial file alone until it begins, and keeps no empty one", async () => {
    const path = tempFile();
    await stop(await writing(path));
    expect(besides(path)).to.eql([]);
    await stop(await writing(path, undefined, 'text'));
    const target = targetAt(path);
    await target.open();
    await target.close(false);
    expect(textOf(`${path}.partial`)).to.equal('text');
  });

  it('adds to a finished file of several megabytes, or of none, in a copy', async () => {
    for (const text of ['abc'.repeat(MIB / 2), '']) {
      const [path, descriptors] = [tempFile(), openDescriptorCount()];
      const mark = await finish(await writing(path, undefined, ...(text ? [text] : [])));
      const target = await writing(path, mark, 'more');
      expect(statSync(path).size).to.equal(text.length);
      expect(await finish(target)).to.eql({ length: text.length + 4, crc: crc32(`${text}more`) });
      expect([textOf(path) === `${text}more`, openDescriptorCount() <= descriptors]).to.eql([true, true]);
    }
  });

  it('is not added to if the finished file has changed since it was checked', async () => {
    const path = tempFile();
    const target = await writing(path, await finish(await writing(path, undefined, 'text')));
    writeFileSync(path, 'TEXT');
    expect((await rejection(target.write(Buffer.from('more')))).message).to.include('something else');
  });

  it('starts anew beside a finished file that it has found whole', async () => {
    const path = tempFile();
    const mark = await finish(await writing(path, undefined, 'text'));
    const target = targetAt(path, '/no/checkpoint');
    await target.open();
    await target.has(mark);
    await target.begin(undefined);
    await finish(target);
    expect(textOf(path)).to.equal('');
  });
});

describe('a compressed output file', () => {
  let steps;
  beforeEach(() => void (steps = watchDisk()));

  it('has the same bytes wherever its runs were stopped', async () => {
    const text = 'abcdefg'.repeat(MIB / 3);
    const files = [];
    for (const cuts of [[], [10, MIB, MIB + 10]]) {
      const [path, descriptors] = [tempFile('out.gz'), openDescriptorCount()];
      let [mark, from] = [undefined, 0];
      for (const cut of cuts) mark = await stop(await writing(path, mark, text.slice(from, (from = cut))));
      await finish(await writing(path, mark, text.slice(from)));
      expect([besides(path), openDescriptorCount() <= descriptors]).to.eql([['out.gz'], true]);
      files.push(readFileSync(path));
    }
    expect([files[0].equals(files[1]), String(gunzipSync(files[0])) === text]).to.eql([true, true]);
  });

  it('can go on from its last two marks, since a commit can be torn', async () => {
    const path = tempFile('out.gz');
    const [target, marks] = [await writing(path), []];
    for (const text of ['first', 'x'.repeat(MIB), 'y'.repeat(MIB)]) {
      await target.write(Buffer.from(text));
      marks.push(await target.sync());
    }
    await target.close(true);
    expect(statSync(`${path}.partial-tail`).size).to.be.at.most(2 * MIB);
    expect([await has(path, marks[1]), await has(path, marks[2])]).to.eql([true, true]);
  });

  it('cannot go on if its tail or its blocks have changed, or from the mark of a plain file', async () => {
    for (const suffix of ['partial', 'partial-tail']) {
      const path = tempFile('out.gz');
      const mark = await stop(await writing(path, undefined, 'text'));
      expect(await has(path, { ...mark, gzip: undefined })).to.equal(false);
      writeFileSync(`${path}.${suffix}`, Buffer.alloc(statSync(`${path}.${suffix}`).size));
      expect(await has(path, mark)).to.equal(false);
    }
  });

  it('keeps its tail private, syncs the name of that, and does without it when it has no checkpoint', async () => {
    const [kept, plain] = [tempFile('out.gz'), tempFile('out.GZ')];
    await writing(kept);
    expect([modeOf(`${kept}.partial-tail`), steps[0]]).to.eql([0o600, ['sync', dirname(kept)]]);
    const target = targetAt(plain);
    for (const step of ['open', 'begin', 'end', 'prepare', 'publish', 'close']) await target[step]();
    expect([besides(plain), gunzipSync(readFileSync(plain)).length]).to.eql([['out.GZ'], 0]);
  });

  it('is aborted and closed without an error when its tail has been deleted', async () => {
    const path = tempFile('out.gz');
    const target = await writing(path);
    rmSync(`${path}.partial-tail`);
    target.abort('enough');
    await target.close(false);
    expect(besides(path)).to.eql([]);
  });
});

describe('an output stream', () => {
  const listenersOf = (stream) => ['error', 'close'].map((event) => stream.listenerCount(event));

  it('is ended, and left without a listener, though nobody has read it yet', async () => {
    const stream = new PassThrough();
    const [before, target] = [listenersOf(stream), targetAt(stream)];
    expect(listenersOf(stream)).to.eql(before);
    await target.open();
    await target.write(Buffer.from('text'));
    await target.publish();
    await target.close(false);
    expect([stream.writableFinished, stream.destroyed, listenersOf(stream)]).to.eql([true, false, before]);
    expect(String(stream.read())).to.equal('text');
  });

  it('is whole only once it has finished', async () => {
    let done;
    const target = targetAt(new Writable({ final: (callback) => (done = callback) }));
    await target.open();
    const publishing = target.publish();
    expect(await isPending(publishing)).to.equal(true);
    done(new Error('the upload failed'));
    expect((await rejection(publishing)).message).to.equal('the upload failed');
  });

  it('is refused if it has ended or failed already', async () => {
    const failed = new PassThrough().on('error', () => {}).destroy(new Error('broken'));
    await turn();
    expect((await rejection(targetAt(new PassThrough().end()).open())).message).to.include('ended already');
    expect((await rejection(targetAt(failed).open())).message).to.equal('broken');
  });

  it('fails a write that is waiting, and each later one, when it is closed', async () => {
    const stream = new Writable({ write() {} });
    const target = targetAt(stream);
    await target.open();
    const waiting = target.write(Buffer.from('text'));
    stream.destroy();
    for (const write of [() => waiting, () => target.write(Buffer.from('more'))])
      expect((await rejection(write())).message).to.include('closed before');
  });

  it('is destroyed with an error by a run that stopped before it began', async () => {
    const [stream, target] = [new PassThrough(), targetAt('/dev/null')];
    target.abort('enough');
    await Promise.all([targetAt(stream).close(false), target.close(false), turn()]);
    expect(stream.errored.message).to.include('not whole');
  });

  for (const name of ['stdout', 'stderr']) {
    it(`stays open if it is ${name}, and keeps a listener only while a write may still fail`, async () => {
      const real = Object.getOwnPropertyDescriptor(process, name);
      for (const end of ['published', 'stopped', 'stuck', 'failed']) {
        const write = (_chunk, _encoding, done) =>
          end !== 'stuck' && done(end === 'failed' ? new Error('gone') : null);
        const stream = new Writable({ write, autoDestroy: false });
        const target = targetAt(stream);
        await target.open();
        target.write(Buffer.from('text')).catch(() => {});
        await turn();
        Object.defineProperty(process, name, { configurable: true, value: stream });
        try {
          if (end === 'published') await target.publish();
          await target.close(false);
        } finally {
          Object.defineProperty(process, name, real);
        }
        const errorListeners = end === 'stuck' || end === 'failed' ? 1 : 0;
        expect([stream.writableEnded, stream.destroyed, listenersOf(stream)]).to.eql([
          false,
          false,
          [errorListeners, 0],
        ]);
      }
    });
  }

  it('is appended to through a descriptor, even if that leads to a regular file', async () => {
    const path = fileWith('log', 'before\n');
    const fd = fs.openSync(path, 'a');
    afterSpec(() => fs.closeSync(fd));
    for (const place of [`/dev/fd/${fd}`, `/proc/self/fd/${fd}`]) {
      const target = targetAt(place);
      await target.open();
      await target.write(Buffer.from('more\n'));
      await target.publish();
    }
    expect(textOf(path)).to.equal('before\nmore\nmore\n');
  });

  it('is compressed if its name says so', async () => {
    const stream = new PassThrough();
    intercept(fs, 'createWriteStream', () => stream);
    const target = targetAt('/dev/fd/out.gz');
    for (const step of ['open', 'begin', 'write', 'end', 'prepare', 'publish'])
      await target[step](step === 'write' ? Buffer.from('text') : undefined);
    expect(String(gunzipSync(stream.read()))).to.equal('text');
  });
});

describe('the places of a write', () => {
  it('may not share a file, whatever links lead to it', async () => {
    const folder = tempFolder();
    mkdirSync(join(folder, 'real'));
    symlinkSync('real', join(folder, 'link'));
    symlinkSync('real/a', join(folder, 'to-a'));
    const [a, b] = [join(folder, 'real/a'), join(folder, 'b')];
    for (const [places, message] of [
      [{ to: a, rejects: join(folder, 'link/a') }, '"to" and "rejects"'],
      [{ to: a, checkpoint: join(folder, 'to-a') }, '"to" and "checkpoint"'],
      [{ to: a, rejects: `${a}.partial` }, '"to" and "rejects"'],
      [{ to: a, inputs: [b, `${a}.partial`] }, '"to" and "tasks"'],
      [{ to: b, checkpoint: a, inputs: [join(folder, 'to-a')] }, '"checkpoint" and "tasks"'],
    ]) {
      const inputs = (places.inputs ?? []).map((path) => ({ realPath: realPathOf(path) }));
      const error = await rejection(checkApartFrom(inputs, places).then(() => targetsFor(places)));
      expect(error).to.be.instanceOf(TypeError).with.property('message').that.includes(message);
    }
    expect(targetsFor({ to: '/dev/null', rejects: '/dev/null', inputs: [] })).to.have.length(2);
  });

  it('are files, and plain, unless the whole path or its end says otherwise', async () => {
    watchDisk();
    const path = join(tempFolder(), 'dev/fd/a.gz.txt');
    await finish(await writing(path, undefined, 'text'));
    expect(textOf(path)).to.equal('text');
  });

  it('may be a circle of links, which is an error and no hang', async () => {
    const path = tempFile();
    symlinkSync(path, path);
    expect(await rejection(targetAt(path).open())).to.include({ code: 'ELOOP' });
  });
});

describe("the file of write's checkpoint", () => {
  let steps;
  beforeEach(() => void (steps = watchDisk()));

  /** Opens it, and gives the commit that it had before these were saved. */
  async function save(path, ...commits) {
    const file = closedInTheEnd(new CommitFile(path));
    const last = await file.open();
    for (const commit of commits) await file.save(commit);
    await file.close();
    return last;
  }
  const SECOND_SLOT = 28_672;

  it('gives the last commit, in whichever slot that is', async () => {
    const path = tempFile();
    for (const n of range(4)) expect(await save(path, n)).to.equal(n === 0 ? undefined : n - 1);
    expect(readFileSync(path, 'latin1').slice(0, 12)).to.equal('\x89FRWRIT\n\x01\0\0\0');
  });

  it('is synced after each commit, and its name after the first', async () => {
    const path = tempFile();
    await save(path, 0, 1);
    expect(steps.map(([step, place]) => (place === path ? step : 'folder'))).to.eql([
      'write',
      'sync',
      'folder',
      'write',
      'sync',
    ]);
  });

  it('gives the commit before one that is torn in any way', async () => {
    const path = tempFile();
    await save(path, 'first', 'second');
    const whole = readFileSync(path);
    const torn = range(whole.length - SECOND_SLOT).flatMap((at) => [
      whole.subarray(0, SECOND_SLOT + at),
      Buffer.from(whole).fill(whole[SECOND_SLOT + at] ^ 1, SECOND_SLOT + at, SECOND_SLOT + at + 1),
    ]);
    for (const bytes of [...torn, Buffer.from(whole).fill(0, SECOND_SLOT)]) {
      writeFileSync(path, bytes);
      expect(await save(path)).to.equal('first');
    }
  });

  it('takes no commit that would reach into the other slot', async () => {
    const [path, noise] = [tempFile(), createHash('shake256', { outputLength: 30_000 }).digest('base64')];
    let [fitting, refused] = [0, noise.length];
    while (refused - fitting > 1) {
      const length = (fitting + refused) >> 1;
      await save(tempFile(), noise.slice(0, length)).then(
        () => (fitting = length),
        () => (refused = length),
      );
    }
    await save(path, 'first', 'second', noise.slice(0, fitting));
    writeFileSync(path, readFileSync(path).fill(0, 100, 200));
    expect(await save(path)).to.equal('second');
  });

  it('is as good as new if a power cut has torn its first commit', async () => {
    const path = tempFile();
    await save(path, 'first');
    const whole = readFileSync(path);
    for (const bytes of [whole.subarray(0, 5), whole.subarray(0, -1), Buffer.alloc(whole.length)]) {
      writeFileSync(path, bytes);
      expect([await save(path, 'again'), await save(path)]).to.eql([undefined, 'again']);
    }
  });

  it('is refused, and left as it is, if it is damaged, newer or no checkpoint', async () => {
    const path = tempFile();
    await save(path, 'first', 'second');
    const whole = readFileSync(path);
    for (const [bytes, message] of [
      [Buffer.from(whole).fill(0, 12), 'damaged'],
      [Buffer.from(whole).fill(2, 8, 9), 'newer'],
      [Buffer.from('some\0text of mine'), 'not a checkpoint'],
    ]) {
      const other = fileWith('checkpoint', bytes);
      expect((await rejection(save(other, 'third'))).message).to.include(message);
      expect(readFileSync(other).equals(bytes)).to.equal(true);
    }
  });

  it('reports an error of the system as a CheckpointError', async () => {
    expect(await rejection(save(join(fileWith('a', ''), 'checkpoint')))).to.include({
      name: 'CheckpointError',
    });
    intercept(fs, 'fdatasync', (_real, _fd, done) => done(new Error('the disk is gone')));
    expect(await rejection(save(tempFile(), 'first'))).to.include({ name: 'CheckpointError' });
  });
});
