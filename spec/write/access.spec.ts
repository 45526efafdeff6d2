import childProcess, { execFileSync, spawnSync } from 'node:child_process';
import fs, { chmodSync, chownSync, cpSync, mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { jsonLines, lines, mirrored, partitioned } from '../../lib/files/index.js';
import { systemError } from '../support/checkpoint.js';
import { intercept, watchDisk } from '../support/disk.js';
import { textOf } from '../support/files.js';
import { rejection, requireProgram, tempFolder } from '../support/helpers.js';
import { stepWrite } from '../support/stepped-run.js';

describe('what lies in and beside an output', () => {
  let root;
  beforeEach(() => (watchDisk(), void (root = tempFolder())));
  const at = (path) => join(root, path);
  const modeOf = (path) => statSync(at(path)).mode & 0o7777;
  const put = (path, text = 'mine') => {
    mkdirSync(dirname(at(path)), { recursive: true });
    writeFileSync(at(path), text);
  };
  const jobOf = (keys, more) => ({
    tasks: keys,
    action: (k) => ({ k: k || undefined }),
    to: partitioned(at('out'), jsonLines('p'), { by: 'k' }),
    ...more,
  });
  const write = (keys, more) => stepWrite(jobOf(keys, more), { stopOnError: !more?.rejects }).drain();
  const withoutPrograms = (...names) =>
    intercept(childProcess, 'spawnSync', (real, program, ...rest) =>
      names.includes(program) ? { status: null } : real(program, ...rest),
    );
  const aclOf = (path) => String(execFileSync('getfacl', ['-cnp', at(path)]));
  const setAcl = (context, path, acl) => {
    requireProgram(context, 'setfacl');
    if (spawnSync('setfacl', ['-m', acl, at(path)]).status !== 0) context.skip();
  };

  it('is no more open than a private folder, though an earlier run has left it open', async () => {
    mkdirSync(at('out'), 0o700);
    put('checkpoint', '');
    await rejection(write([1, 0], { checkpoint: at('checkpoint') }));
    expect(['checkpoint', 'out.spool.partial'].map(modeOf)).to.eql([0o600, 0o600]);
    put('rejects');
    await write([1, 0], { rejects: at('rejects') });
    expect(['out', 'rejects'].map(modeOf)).to.eql([0o700, 0o600]);
  });

  it('is no more open than the folder above an output, unless it lies there too', async () => {
    mkdirSync(at('private'), 0o700);
    const more = { rejects: at('private/rejects'), checkpoint: at('checkpoint') };
    await write([1, 0], { to: jsonLines(at('private/out')), ...more });
    expect(['checkpoint', 'private/rejects'].map(modeOf)).to.eql([0o600, modeOf('private/out')]);
  });

  it('is not opened by a list that its folder passes on, and that the output lacks', async function () {
    put('out');
    chmodSync(at('out'), 0o640);
    setAcl(this, '.', 'default:user:77:r');
    await write([1, 0], { to: jsonLines(at('out')), rejects: at('rejects'), checkpoint: at('checkpoint') });
    expect(['out', 'rejects', 'checkpoint'].map(modeOf)).to.eql([0o640, 0o600, 0o600]);
  });

  it('has a manifest that those can read who can read the parts', async function () {
    put('in/a');
    mkdirSync(at('out'));
    setAcl(this, 'out', 'default:group:50:rwx');
    await write(lines(at('in')), { incremental: true, checkpoint: at('checkpoint') });
    const [part] = readdirSync(at('out/k=mine'));
    expect(aclOf('out/.fork-reactor-manifest')).to.equal(aclOf(`out/k=mine/${part}`));
  });

  it('gets the group that its folder passes on, and the modes of what it replaces', async function () {
    if (process.getuid() !== 0) this.skip();
    mkdirSync(at('out'));
    chownSync(at('out'), 0, 5678);
    chmodSync(at('out'), 0o2770);
    await write([1]);
    chmodSync(at('out/k=1'), 0o2700);
    chmodSync(at('out/k=1/p-00000'), 0o400);
    await write([1, 2]);
    expect(['out', 'out/k=1', 'out/k=1/p-00000'].map(modeOf)).to.eql([0o2770, 0o2700, 0o400]);
    expect(statSync(at('out/k=2/p-00000')).gid).to.equal(5678);
  });

  it('gets the group that its own folder passes on, within a mirrored one', async function () {
    if (process.getuid() !== 0) this.skip();
    put('in/team/a');
    mkdirSync(at('out/team'), { recursive: true });
    chownSync(at('out/team'), 0, 5678);
    chmodSync(at('out/team'), 0o2770);
    await stepWrite({ tasks: lines(at('in')), to: mirrored(at('out')) }).drain();
    expect(statSync(at('out/team/a')).gid).to.equal(5678);
  });

  it('gives another group no right of one that it cannot keep', async function () {
    if (process.getuid() !== 0) this.skip();
    put('out');
    chownSync(at('out'), 0, 5678);
    chmodSync(at('out'), 0o664);
    for (const name of ['fchownSync', 'lchownSync']) intercept(fs, name, () => expect.fail('EPERM'));
    await write([1], { to: jsonLines(at('out')) });
    expect(modeOf('out')).to.equal(0o644);
  });

  it('keeps the access control list of a file, or else shuts everybody out', async function () {
    put('in/a', 'a\n');
    put('out/a');
    chmodSync(at('out/a'), 0o600);
    setAcl(this, 'out/a', 'u:1234:rw');
    const before = aclOf('out/a');
    for (const to of [jsonLines(at('out/a')), mirrored(at('out'), jsonLines('*'))]) {
      await write(lines(at('in')), { to });
      expect([aclOf('out/a'), textOf(at('out/a'))]).to.eql([before, '{"k":"a"}\n']);
    }
    withoutPrograms('cp');
    await write([1], { to: jsonLines(at('out/a')) });
    expect(modeOf('out/a')).to.equal(0o600);
  });

  it('keeps the lists of a folder, which pass to its new files', async function () {
    await write([1]);
    setAcl(this, 'out', 'u:1234:rx,g::-,o::-,d:u:1234:rx');
    const before = ['out', 'out/k=1/p-00000'].map(aclOf);
    await write([1, 2]);
    expect(['out', 'out/k=1/p-00000'].map(aclOf)).to.eql(before);
    expect(aclOf('out/k=2/p-00000')).to.include('user:1234:r');
  });

  it("stays if it is a user's folder with a name of ours, even a copy of the output", async () => {
    await write([1]);
    for (const name of ['out.partial-new', 'out.partial-old']) {
      cpSync(at('out'), at(name), { recursive: true });
      expect((await rejection(write([2]))).message).to.include(`${name} is in the way`);
      fs.rmSync(at(`${name}/.fork-reactor-manifest`));
      put(`${name}/notes`);
      put('out.spool.partial', '');
      expect((await rejection(write([2]))).message).to.include(`${name} is in the way`);
      expect(readdirSync(at(name))).to.eql(['k=1', 'notes']);
      fs.rmSync(at(name), { recursive: true });
    }
  });

  it('stays if a killed run has left it, and a user has put something into it since', async () => {
    await write([1]);
    for (const mine of ['notes', '_drafts/notes']) {
      cpSync(at('out'), at('out.partial-new'), { recursive: true });
      put(`out.partial-new/${mine}`);
      put('out.spool.partial', '');
      expect((await rejection(write([2]))).message).to.include('out.partial-new is in the way');
      expect(textOf(at(`out.partial-new/${mine}`))).to.equal('mine');
      fs.rmSync(at('out.partial-new'), { recursive: true });
    }
  });

  it("stays if it is a user's file with a name of ours, and goes if a killed run has left it", async () => {
    for (const name of ['a.partial-old', 'a.partial-ahead']) put(name);
    for (const name of ['rejects.partial-old', 'out.spool.partial', 'out.partial-new/k=1/p-00000'])
      put(name, '{"index":0}');
    await write([1], { to: jsonLines(at('a')), checkpoint: at('checkpoint') });
    await write([1], { rejects: at('rejects') });
    expect(readdirSync(root)).to.eql([
      'a',
      'a.partial-ahead',
      'a.partial-old',
      'checkpoint',
      'out',
      'rejects',
    ]);
  });

  it('stays, and blocks no run, if readers skip it', async () => {
    const names = [];
    await write([1]);
    for (const name of ['_SUCCESS', 'k=1/.DS_Store', 'Thumbs.db', '.git/HEAD']) {
      put(`out/${name}`);
      await write([names.push(name) + 1]);
      expect(names.map((each) => textOf(at(`out/${each}`)))).to.eql(names.map(() => 'mine'));
    }
    expect(readdirSync(at('out')).filter((name) => name.startsWith('k'))).to.eql(['k=1', 'k=5']);
  });

  const failMoves = (code, then = (real, from, to) => real(from, to)) => {
    withoutPrograms('mv', 'perl');
    intercept(fs, 'renameSync', (real, from, to) => {
      if (from === at('out')) throw systemError(code);
      then(real, from, to);
    });
  };

  it('is replaced file by file if its folder cannot be moved, wherever that is killed', async () => {
    await write([1, 2]);
    const copies = [];
    const copy = () => cpSync(root, copies[copies.push(tempFolder()) - 1], { recursive: true });
    let isCopying = true;
    failMoves('EXDEV', (real, from, to) => (isCopying && copy(), real(from, to)));
    await write([2, 2, 3], { checkpoint: at('checkpoint') });
    copy();
    isCopying = false;
    expect(copies).to.have.length(5);
    for (root of copies) {
      expect(await write([2, 2, 3], { checkpoint: at('checkpoint') })).to.include({ restored: 3 });
      expect([readdirSync(root), readdirSync(at('out')), textOf(at('out/k=2/p-00000'))]).to.eql([
        ['checkpoint', 'out'],
        ['.fork-reactor-manifest', 'k=2', 'k=3'],
        '{"k":2}\n{"k":2}\n',
      ]);
    }
  });

  it('is kept and named if it is a finished folder that cannot be shown', async () => {
    await write([1]);
    failMoves('EACCES');
    for (const key of [2, 3]) {
      expect((await rejection(write([key]))).message).to.include(`kept in ${at('out.partial-new')}`);
      expect(readdirSync(at('out.partial-new'))).to.eql(['.fork-reactor-manifest', `k=${key}`]);
    }
  });

  it('is put back if the new folder cannot take the name that it has given up', async () => {
    await write([1]);
    withoutPrograms('mv', 'perl');
    intercept(fs, 'renameSync', (real, from, to) => {
      if (from === at('out.partial-new')) throw systemError('EIO');
      real(from, to);
    });
    await rejection(write([2]));
    expect(readdirSync(at('out'))).to.eql(['.fork-reactor-manifest', 'k=1']);
  });

  it('is never missing where two folders can change places', async function () {
    requireProgram(this, 'perl');
    await write([1]);
    const steps = watchDisk();
    await write([2]);
    expect([steps.filter(([step]) => step === 'rename'), readdirSync(root)]).to.eql([[], ['out']]);
    expect(readdirSync(at('out'))).to.eql(['.fork-reactor-manifest', 'k=2']);
  });
});
