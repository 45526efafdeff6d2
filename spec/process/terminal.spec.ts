import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { project, requireProgram, start, stdoutOf, until } from '../support/helpers.js';
import { childrenOf, isAlive, isStopped } from '../support/processes.js';

const CTRL_Z = '\x1a';
/** A shell with job control. It says when the job has stopped, and brings it back when a line is typed. */
const UNDER_SHELL = (job) => `exec bash -mc '${job}; echo "shell has the terminal"; read line; fg'`;

/** Starts a job in a terminal. Its one task runs a program under `timeout`, which waits until `finish` is called. */
async function startJob(commandFor, { before = '', onStart = '' } = {}) {
  const cwd = project({
    'job.mjs': `import { execSync } from 'node:child_process';
      import { Reactor } from 'fork-reactor';
      ${before}
      const action = (_, { notify }) => new Promise((done) => {
        const loop = 'echo $$; until [ -e gate ]; do sleep 0.02; done';
        const program = process.getBuiltinModule('child_process').spawn('timeout', ['60', 'sh', '-c', loop]).on('exit', done);
        program.stdout.once('data', () => notify(process.pid + ' ' + program.pid));
      });
      const onMessage = (pids) => { console.log('pids', String(process.pid), pids, 'end'); ${onStart} };
      await new Reactor().run({ action, tasks: [0], onMessage });
      console.log('finished');`,
  });
  const terminal = start('script', ['-qec', commandFor(`"${process.execPath}" job.mjs`), '/dev/null'], {
    cwd,
  });
  const pids = (await terminal.printed(/pids (\d+) (\d+) (\d+) end/)).slice(1).map(Number);
  const type = (text) => terminal.child.stdin.write(text);
  const finish = async () => {
    const helpers = childrenOf(pids[0]);
    writeFileSync(join(cwd, 'gate'), '');
    expect(await stdoutOf(terminal)).to.include('finished');
    await until(() => !helpers.some(isAlive), 2000);
  };
  return { terminal, pids, type, finish };
}

describe('Ctrl-Z in a terminal', () => {
  before(function () {
    requireProgram(this, 'script');
  });

  for (const [name, onStart] of [
    ['a parent that is waiting', ''],
    [
      'a parent that is in execSync',
      `execSync('echo blocked; until [ -e gate ]; do sleep 0.02; done', { stdio: 'inherit' });`,
    ],
  ]) {
    it(`stops ${name}, its workers and their programs, until \`fg\``, async () => {
      const { terminal, pids, type, finish } = await startJob(UNDER_SHELL, { onStart });
      if (onStart) await terminal.printed(/blocked/);
      type(CTRL_Z);
      await terminal.printed(/shell has the terminal/);
      await until(() => pids.every(isStopped));
      type('\n');
      await until(() => !pids.some(isStopped));
      await finish();
    });
  }

  it("stops nothing when Node is the terminal's own command, as for a plain script", async () => {
    const { terminal, type, finish } = await startJob((job) => `exec ${job}`);
    type(CTRL_Z);
    await terminal.printed(/\^Z/);
    await finish();
  });

  it('is left to a parent that handles it', async () => {
    const before = `process.on('SIGTSTP', () => console.log('handled'));`;
    const { terminal, type, finish } = await startJob((job) => `exec bash -mc '${job}; true'`, { before });
    type(CTRL_Z);
    await terminal.printed(/handled/);
    await finish();
  });

  it('leaves no process behind when the stopped parent is killed', async () => {
    const { pids, type } = await startJob(UNDER_SHELL);
    const helpers = childrenOf(pids[0]);
    type(CTRL_Z);
    await until(() => pids.every(isStopped));
    process.kill(pids[0], 'SIGKILL');
    await until(() => ![...pids, ...helpers].some(isAlive), 5000);
  });
});
