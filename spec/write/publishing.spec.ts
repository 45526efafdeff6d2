import { spawnSync } from 'node:child_process';
import fs, { chownSync, readdirSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { Server } from 'node:net';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { expect } from 'chai';
import { lines } from '../../lib/files/index.js';
import { systemError } from '../support/checkpoint.js';
import { intercept, watchDisk } from '../support/disk.js';
import { textOf } from '../support/files.js';
import { project, rejection, requireProgram, start, tempFolder, watchWarnings } from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';
import { stepRun, stepWrite, turnUntil } from '../support/stepped-run.js';

const JOB = `import { Reactor } from 'fork-reactor'; import { lines } from 'fork-reactor/files';
  await new Reactor({ parallelism: 1 }).write({ action: (n) => n, tasks: ['new'], to: lines('out'), checkpoint: process.argv[2] });`;

describe('publishing', () => {
  let folder, out, rejects, warnings;
  beforeEach(() => {
    watchDisk();
    [folder, warnings] = [tempFolder(), watchWarnings()];
    [out, rejects] = ['out', 'rejects'].map((name) => join(folder, name));
    for (const path of [out, rejects]) writeFileSync(path, 'yesterday\n');
  });
  const write = (job) => stepWrite({ tasks: ['a', 'b'], to: lines(out), ...job }, { stopOnError: false });
  const failRenames = (codeFor) =>
    intercept(fs, 'renameSync', (real, from, to) => {
      const code = codeFor(to);
      if (code) throw systemError(code);
      real(from, to);
    });

  /** Skips the spec where namespaces are not to be had. */
  function unshared(context, flags, command, cwd) {
    requireProgram(context, 'unshare');
    if (spawnSync('unshare', [flags, 'true']).status !== 0) context.skip();
    return start('unshare', [flags, 'sh', '-c', command.replace('node', process.execPath)], { cwd }).done;
  }

  it('refuses a second run in a container with a network of its own', async function () {
    requireProgram(this, 'flock');
    const cwd = project({ 'job.mjs': JOB });
    const first = await write({ to: lines(join(cwd, 'out')) }).pulled();
    expect((await unshared(this, '-rn', 'node job.mjs', cwd)).stderr).to.include('a live run is writing it');
    await first.drain();
    expect(textOf(join(cwd, 'out'))).to.equal('a\nb\n');
  });

  for (const [harm, act] of Object.entries({
    'has written as many bytes over its own': () => writeFileSync(`${out}.partial`, 'X\n'),
    'has cut the file': () => writeFileSync(`${out}.partial`, ''),
    'has published the file': () => (
      writeFileSync(`${out}.partial`, 'X\n'),
      renameSync(`${out}.partial`, out)
    ),
  })) {
    it(`fails if a run that no lock keeps out ${harm}`, async () => {
      const stepped = await write().pulled();
      stepped.session.finish(0);
      await turnUntil(() => stepped.store.heldCount === 0);
      act();
      const before = textOf(out);
      expect((await rejection(stepped.drain())).message).to.include('no other container');
      expect(textOf(out)).to.equal(before);
    });
  }

  it('fails if that happens while it waits for its last callback', async () => {
    const onProgress = () => {
      writeFileSync(`${out}.partial`, 'X\nY\n');
      fs.utimesSync(`${out}.partial`, 1, 1);
    };
    expect((await rejection(write({ onProgress }).drain())).message).to.include('no other container');
    expect(textOf(out)).to.equal('yesterday\n');
  });

  it('copies over a file that is mounted', async function () {
    const cwd = project({ 'job.mjs': JOB, out: '', host: 'yesterday, and longer\n' });
    const { code, stderr } = await unshared(this, '-rm', 'mount --bind host out && node job.mjs', cwd);
    expect([code, stderr, textOf(join(cwd, 'host'))]).to.eql([0, '', 'new\n']);
    expect(readdirSync(cwd).filter((name) => name.includes('partial'))).to.eql([]);
  });

  it('writes into a folder that is mounted', async function () {
    const job = JOB.replace('{ lines }', '{ lines, partitioned }').replace(
      "lines('out')",
      "partitioned('out', lines('p'), { maxFileMb: 1 })",
    );
    const cwd = project({ 'job.mjs': job });
    const command = 'mkdir host out && mount --bind host out && node job.mjs';
    const { code, stderr } = await unshared(this, '-rm', command, cwd);
    expect([code, stderr, textOf(join(cwd, 'host/p-00000'))]).to.eql([0, '', 'new\n']);
    expect(readdirSync(cwd).filter((name) => name.includes('partial'))).to.eql([]);
  });

  for (const code of [undefined, 'EBUSY']) {
    it(`keeps and names the finished files if it cannot rename, and puts ${code ? 'mounted' : 'the'} rejects back`, async () => {
      failRenames((to) => (to === out ? 'EACCES' : to === rejects && code));
      if (code) intercept(fs, 'linkSync', () => expect.fail('a mounted file cannot be linked'));
      const action = (text) => text.repeat(text === 'a' ? 1 : -1);
      const error = await rejection(write({ action, rejects }).drain());
      expect(error).to.nested.include({ name: 'OutputError', 'cause.code': 'EACCES' });
      expect(error.message).to.include(`kept in ${out}.partial and ${rejects}.partial.`);
      expect([out, rejects, `${out}.partial`].map(textOf)).to.eql(['yesterday\n', 'yesterday\n', 'a\n']);
      expect(JSON.parse(textOf(`${rejects}.partial`)).index).to.equal(1);
    });
  }

  it('keeps and names the finished output if the stream of the rejects fails at its end', async () => {
    const stream = new Writable({ final: (done) => done(systemError('EPIPE')) });
    expect((await rejection(write({ rejects: stream }).drain())).message).to.include(
      `kept in ${out}.partial.`,
    );
    expect([out, `${out}.partial`].map(textOf)).to.eql(['yesterday\n', 'a\nb\n']);
  });

  it('tries again on Windows while something holds the file', async () => {
    const stepped = await write().pulled();
    const real = Object.getOwnPropertyDescriptor(process, 'platform');
    Object.defineProperty(process, 'platform', { value: 'win32' });
    afterSpec(() => Object.defineProperty(process, 'platform', real));
    const codes = ['EPERM', 'EBUSY'];
    failRenames(() => codes.shift());
    await stepped.drain();
    expect([textOf(out), codes]).to.eql(['a\nb\n', []]);
  });

  it("keeps the old file's owner and group, or else its group", async function () {
    if (process.getuid() !== 0) this.skip();
    chownSync(out, 1234, 5678);
    await write().drain();
    expect(statSync(out)).to.include({ uid: 1234, gid: 5678 });
    for (const name of ['fchownSync', 'lchownSync'])
      intercept(fs, name, (real, file, uid, gid) =>
        uid === -1 ? real(file, uid, gid) : expect.fail('EPERM'),
      );
    await write().drain();
    expect(statSync(out)).to.include({ uid: 0, gid: 5678 });
  });

  it("goes on under Node's permission model, with a warning, and keeps the file private", async () => {
    const cwd = project({ 'job.mjs': JOB, out: '' });
    fs.chmodSync(join(cwd, 'out'), 0o600);
    const model = process.allowedNodeEnvironmentFlags.has('--permission')
      ? 'permission'
      : 'experimental-permission';
    const flags = [`--${model}`, '--allow-fs-read=*', '--allow-fs-write=*', '--allow-child-process'];
    const { code, stderr } = await start(process.execPath, [...flags, 'job.mjs', 'checkpoint'], { cwd }).done;
    expect([code, textOf(join(cwd, 'out'))], stderr).to.eql([0, 'new\n']);
    expect(statSync(join(cwd, 'out')).mode & 0o777).to.equal(0o600);
  });

  for (const [what, pattern, deny] of [
    [
      'sync',
      /cannot be synced/,
      () => {
        intercept(fs, 'fdatasync', (_real, _fd, done) => done(systemError('ERR_ACCESS_DENIED')));
        intercept(fs, 'fdatasyncSync', () => {
          throw systemError('ERR_ACCESS_DENIED');
        });
      },
    ],
    [
      'lock',
      /cannot be locked here \(ENOTSUP\)/,
      () =>
        intercept(Server.prototype, 'listen', () => {
          throw systemError('ENOTSUP');
        }),
    ],
  ]) {
    it(`warns once in each run where it cannot ${what}, and goes on`, async () => {
      deny();
      await write({ to: lines(`${out}.gz`), rejects, checkpoint: join(folder, 'of-write') }).drain();
      expect(await stepRun({ tasks: [1], checkpoint: join(folder, 'of-run') }).drain()).to.eql([1]);
      expect((await warnings()).map(({ message }) => pattern.test(message))).to.eql([true, true]);
    });
  }
});
