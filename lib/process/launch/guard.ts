import type { ChildProcess } from 'node:child_process';
import { closeSync, existsSync, openSync } from 'node:fs';
import type { Socket } from 'node:net';
import { orUndefined } from '../../codec/or-undefined.js';
import { checkDescriptors } from './descriptors.js';
import { KILL_IN_NODE, KILL_IN_SHELL, SUSPEND_IN_SHELL } from './guard-scripts.js';

type Execa = typeof import('execa');
type CommandLine = [file: string, ...args: string[]];

const workers = new Set<number>();

/** A small process that acts on the workers when the parent cannot. It serves every pool, and lives while there are workers. */
class Guard {
  #current: { child: ChildProcess; ended: Promise<unknown> } | undefined;

  /** `commandLine` gives nothing where this guard is not needed. */
  constructor(
    private readonly commandLine: () => CommandLine | undefined,
    private readonly isDetached: boolean,
  ) {}

  start(execa: Execa): void {
    const [file, ...args] = (this.#current ? undefined : this.commandLine()) ?? [];
    if (!file) return;
    const subprocess = execa.execa(file, args, {
      stdio: ['pipe', 'ignore', 'ignore'],
      cwd: '/',
      env: { NODE_OPTIONS: undefined, PATH: `/usr/bin:/bin:${process.env.PATH}` },
      detached: this.isDetached,
      reject: false,
      cleanup: false,
      forceKillAfterDelay: false,
    });
    const child = subprocess as unknown as ChildProcess;
    // The system refused. The next worker tries again, and idle ones still leave when their channel ends.
    if (child.pid === undefined) return;
    child.unref();
    (child.stdin as Socket).on('error', () => undefined).unref?.();
    const ended = subprocess.then(() => {
      if (this.#current?.child !== child) return;
      this.#current = undefined;
      // `stop` has not been called, so something else has killed it, and the workers need a new one.
      if (child.signalCode) orUndefined(() => (checkDescriptors(), this.start(execa)));
      this.tell();
    });
    this.#current = { child, ended };
  }

  tell(): void {
    this.#current?.child.stdin?.write(`= ${[...workers].join(' ')}\n`);
  }

  async stop(): Promise<void> {
    if (!this.#current) return;
    const { child, ended } = this.#current;
    this.#current = undefined;
    child.ref();
    child.kill('SIGKILL');
    await ended;
  }
}

const inShell = (script: string, name: string): CommandLine | undefined =>
  existsSync('/bin/sh') ? ['/bin/sh', '-c', script, `fork-reactor-${name}`] : undefined;

const hasTerminal = (): boolean => orUndefined(() => (closeSync(openSync('/dev/tty', 'r')), true)) ?? false;

// The guard that kills has to survive a signal to the parent's process group. The one for Ctrl-Z has to receive it.
const guards = [
  new Guard(() => inShell(KILL_IN_SHELL, 'guard') ?? [process.execPath, '-e', KILL_IN_NODE], true),
  new Guard(() => (hasTerminal() ? inShell(SUSPEND_IN_SHELL, 'ctrl-z') : undefined), false),
];

/** Until `unguard`, the worker and its programs are killed if this process ends, and stopped while Ctrl-Z has stopped it. */
export function guard(execa: Execa, pid: number): void {
  workers.add(pid);
  for (const each of guards) {
    each.start(execa);
    each.tell();
  }
}

/** Resolves once the guards have exited, if this was the last worker. */
export async function unguard(pid: number): Promise<void> {
  if (!workers.delete(pid)) return;
  if (workers.size > 0) for (const each of guards) each.tell();
  else await Promise.all(guards.map((each) => each.stop()));
}
