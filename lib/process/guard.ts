import type { ChildProcess } from 'node:child_process';
import { existsSync } from 'node:fs';
import type { Socket } from 'node:net';
import { checkDescriptors } from './descriptors.js';

type Execa = typeof import('execa');

// Each line on its input lists the process groups to kill. The input ends when the parent does, however it dies.
// A service manager signals all of a service's processes, and this one has to outlast the others.
const IN_SHELL =
  'trap "" TERM HUP INT; while read -r line; do groups=$line; done; for group in $groups; do kill -9 -$group; done';
const IN_NODE = `let groups = '';
require('readline').createInterface({ input: process.stdin }).on('line', (line) => (groups = line)).on('close', () => {
  for (const group of groups.split(' ')) try { if (group) process.kill(-group, 'SIGKILL'); } catch {}
});`;

// One guard serves every pool of the program, and lives only while there are workers.
const groups = new Set<number>();
let current: { child: ChildProcess; ended: Promise<unknown> } | undefined;

/** Has the process group of `pid` killed if this process ends before `unguard`. */
export function guard(execa: Execa, pid: number): void {
  groups.add(pid);
  if (!current) start(execa);
  tell();
}

/** Resolves once the guard has exited, if this was the last worker. */
export async function unguard(pid: number): Promise<void> {
  if (!groups.delete(pid)) return;
  if (groups.size > 0 || !current) return tell();
  const { child, ended } = current;
  current = undefined;
  child.ref();
  child.kill('SIGKILL');
  await ended;
}

function tell(): void {
  current?.child.stdin?.write(`${[...groups].join(' ')}\n`);
}

function start(execa: Execa): void {
  const [file, args] = existsSync('/bin/sh')
    ? ['/bin/sh', ['-c', IN_SHELL, 'fork-reactor-guard']]
    : [process.execPath, ['-e', IN_NODE]];
  const subprocess = execa.execa(file, args, {
    stdio: ['pipe', 'ignore', 'ignore'],
    cwd: '/',
    env: { NODE_OPTIONS: undefined },
    detached: true,
    reject: false,
    forceKillAfterDelay: false,
  });
  const child = subprocess as unknown as ChildProcess;
  // The system refused. The next worker tries again, and idle ones still leave when their channel ends.
  if (child.pid === undefined) return;
  child.unref();
  (child.stdin as Socket).on('error', () => undefined).unref?.();
  const ended = subprocess.then(() => {
    if (current?.child !== child) return;
    current = undefined;
    // Someone else killed it.
    try {
      checkDescriptors();
      if (child.signalCode) start(execa);
      tell();
    } catch {
      // As for a refusal.
    }
  });
  current = { child, ended };
}
