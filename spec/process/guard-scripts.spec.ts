import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { SUSPEND_IN_SHELL } from '../../lib/process/launch/guard-scripts.js';
import { node, requireProgram, until } from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';
import { isAlive, isStopped } from '../support/processes.js';

const PARENT = `const [worker, ...words] = JSON.parse(process.argv[1]);
  const guard = require('child_process').spawn(words[0], words.slice(1), { stdio: ['pipe', 'ignore', 'ignore'] });
  guard.stdin.write('= ' + worker + '\\n', () => console.log(guard.pid + ' started'));`;

/** Whether it has set its trap for SIGTSTP, and has gone to sleep since. */
function isWaiting(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return /State:\tS/.test(status) && (BigInt(`0x${/SigCgt:\t(\w+)/.exec(status)[1]}`) & (1n << 19n)) !== 0n;
}

describe('the guard for Ctrl-Z', () => {
  // Outside POSIX mode, a later bash goes back into `read` after a trap, as Apple's 3.2 always does.
  for (const shell of ['sh', 'bash --posix', 'bash']) {
    it(`follows its parent each time under ${shell}, and ends with it`, async function () {
      const [name, ...flags] = shell.split(' ');
      const words = [requireProgram(this, name), ...flags, '-c', SUSPEND_IN_SHELL];
      const worker = spawn('sleep', ['600'], { detached: true });
      afterSpec(() => worker.kill('SIGKILL') && once(worker, 'exit'));
      const parent = node(['-e', PARENT, JSON.stringify([worker.pid, ...words])]);
      const guard = Number((await parent.printed(/(\d+) started/))[1]);
      for (let round = 0; round < 2; round++) {
        await until(() => isWaiting(guard));
        process.kill(parent.pid, 'SIGSTOP');
        process.kill(guard, 'SIGTSTP');
        await until(() => isStopped(worker.pid), 10_000);
        process.kill(parent.pid, 'SIGCONT');
        await until(() => !isStopped(worker.pid), 10_000);
      }
      parent.child.kill('SIGKILL');
      await until(() => !isAlive(guard), 10_000);
    });
  }
});
