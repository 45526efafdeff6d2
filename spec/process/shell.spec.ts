import { copyFileSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { getPriority } from 'node:os';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { perform } from '../fixtures/actions.js';
import { rejection, script, start, stdoutOf, tempFile, until } from '../support/helpers.js';
import { childrenOf } from '../support/processes.js';

const gatedJob = (gate) =>
  `{ action: actions.perform, tasks: [['say', ['gate', ${JSON.stringify(gate)}]]], onMessage: (pid) => console.log(pid) }`;

describe('under a service manager or a shell', () => {
  it('finishes running tasks when SIGTERM goes to every process, and the parent handles it', async () => {
    const gate = tempFile();
    const parent = script(`const pool = new Pool();
      process.once('SIGTERM', () => { console.log('quitting'); pool.quit(); });
      console.log('result', ...(await new Reactor({ pool }).run(${gatedJob(gate)})));`);
    const [worker] = await parent.printed(/\d+/);
    for (const pid of [parent.pid, ...childrenOf(parent.pid)]) process.kill(pid, 'SIGTERM');
    await parent.printed(/quitting/);
    writeFileSync(gate, '');
    expect(await stdoutOf(parent)).to.include(`result ${worker}`);
  });

  it('lets SIGTERM end a worker at once when the parent has no handler', async () => {
    const parent = script(
      `await new Reactor().run(${gatedJob(tempFile())}).catch(({ signal }) => console.log(signal));`,
    );
    process.kill(Number((await parent.printed(/\d+/))[0]), 'SIGTERM');
    expect(await stdoutOf(parent)).to.include('SIGTERM');
  });

  for (const [where, ownGroup] of [
    ['in a scheduler group', '/autogroup-1 nice 0\n'],
    ['in none', ''],
  ]) {
    it(`makes workers as nice as a parent ${where}, also in their own group`, async () => {
      const gate = tempFile();
      // A process cannot leave its group, so the parent is told what the kernel would say.
      const parent = script(`const fs = process.getBuiltinModule('fs'), { readFileSync } = fs;
        fs.readFileSync = (file, ...rest) => file === '/proc/self/autogroup' ? ${JSON.stringify(ownGroup)} : readFileSync(file, ...rest);
        process.getBuiltinModule('os').setPriority(15);
        await new Reactor().run(${gatedJob(gate)});`);
      const [worker] = await parent.printed(/\d+/);
      expect(getPriority(Number(worker))).to.equal(15);
      const group = `/proc/${worker}/autogroup`;
      if (existsSync(group)) await until(() => readFileSync(group, 'utf8').includes('nice 15'));
      writeFileSync(gate, '');
      await stdoutOf(parent);
    });
  }

  it('gives workers PATH as it was given', async () => {
    const reactor = new Reactor({ env: { PATH: '/opt/tools' } });
    expect(await reactor.run({ action: () => process.env.PATH, tasks: [0] })).to.eql(['/opt/tools']);
  });

  it('names the real cause when a worker cannot start', async () => {
    const [cwd, program] = [tempFile(), join(tempFile('bin'), 'node')];
    const job = `await new Reactor().run({ action: (x) => x, tasks: [1] }).catch((error) => console.log(error.name, error.message));`;
    mkdirSync(cwd);
    const deleted = script(
      `process.chdir(${JSON.stringify(cwd)}); process.getBuiltinModule('fs').rmdirSync(process.cwd()); ${job}`,
    );
    expect(await stdoutOf(deleted)).to.match(/^WorkerStartError .*working folder.* has been deleted/);

    mkdirSync(dirname(program));
    copyFileSync(process.execPath, program);
    // A Node that is linked dynamically finds its libraries from its own folder.
    symlinkSync(join(process.execPath, '../../lib'), join(program, '../../lib'));
    const upgraded = start(program, [
      '--input-type=module',
      '-e',
      `import { Reactor } from 'fork-reactor'; import fs from 'node:fs'; fs.rmSync(process.execPath); ${job}`,
    ]);
    expect(await stdoutOf(upgraded)).to.include('no longer there, as after an upgrade of Node');

    const error = await rejection(
      new Reactor({ env: { HUGE: 'x'.repeat(3e6) } }).run({ action: perform, tasks: [[]] }),
    );
    expect(error.message).to.include('the environment or the arguments are too large');
  });
});
