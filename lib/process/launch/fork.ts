import type { ChildProcess } from 'node:child_process';
import { closeSync, readFileSync, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { getPriority } from 'node:os';
import { orUndefined } from '../../codec/or-undefined.js';
import { Fd } from '../../protocol/messages.js';
import { systemClock } from '../../support/clock.js';
import { makeOutputPipes } from '../output/pipes.js';
import { listProcesses, ProcessTree } from '../system/process-tree.js';
import { offerToOomKiller } from '../system/tree-memory.js';
import { checkDescriptors } from './descriptors.js';
import { guard, unguard } from './guard.js';
import type { LaunchPlan } from './launch-plan.js';

/** Windows has no process groups, and ends a process's children with it. */
const HAS_GROUPS = process.platform !== 'win32';

const CAUSES: Record<string, string> = {
  ENOENT: 'the program that runs this process is no longer there, as after an upgrade of Node',
  EACCES: 'this user may not run that program',
  E2BIG: 'the environment or the arguments are too large',
  EAGAIN: "the system's or this user's limit on processes is reached",
  ENOMEM: 'the system is short of memory',
};

/** A process that has been started, with all that it starts in turn. */
export interface Forked {
  readonly child: ChildProcess;
  readonly pid: number;
  readonly stdout: Socket;
  readonly stderr: Socket;
  readonly commands: Socket;
  readonly reports: Socket;
  /** The ids of the programs that it has running, where the system tells them. */
  programs(): number[];
  killAll(): void;
  /** Call it once the process has exited. */
  release(): Promise<void>;
}

/** Starts a worker's process, or throws why not. `journalFd` becomes its descriptor 5. */
export type Fork = (plan: LaunchPlan, journalFd: number | undefined) => Forked | Promise<never>;

/** execa is loaded only now, so that a worker that imports `defineAction` never pays for it. */
export async function prepareToFork(isBundled: boolean): Promise<Fork> {
  checkDescriptors();
  const execa = await import('execa');
  const input = isBundled ? (await import('./worker-code.js')).WORKER_CODE : undefined;
  return ({ args, env, cwd }, journalFd) => {
    const pipes = makeOutputPipes();
    const listing = listProcesses();
    // execa's types allow only the lowest numbers as descriptors.
    const [out, err, journal] = [
      pipes?.[0].write ?? 'pipe',
      pipes?.[1].write ?? 'pipe',
      journalFd ?? 'ignore',
    ] as ['pipe', 'pipe', 'ignore'];
    // `execaNode` would put Node's folder in front of the PATH that tasks see.
    const subprocess = execa.execa(process.execPath, args, {
      env,
      cwd,
      // Two sockets of our own stand in for Node's channel, which an action can write to and close.
      stdio: [input ? 'pipe' : 'ignore', out, err, 'pipe', 'pipe', journal],
      extendEnv: false,
      buffer: false,
      reject: false,
      cleanup: false,
      forceKillAfterDelay: false,
      // A Unix session of its own keeps Ctrl-C from it, and marks all that it has started.
      detached: HAS_GROUPS,
    });
    const child = subprocess as unknown as ChildProcess;
    const { pid } = child;
    for (const { read, write } of pipes ?? []) {
      closeSync(write);
      if (pid === undefined) closeSync(read);
    }
    if (pid === undefined) return subprocess.then(({ cause }) => Promise.reject(explain(cause)));
    child.stdin?.on('error', () => undefined).end(input);
    const [stdout, stderr] = (pipes?.map(({ read }) => readerOf(read)) ?? [child.stdout, child.stderr]) as [
      Socket,
      Socket,
    ];
    const [commands, reports] = [child.stdio[Fd.Commands], child.stdio[Fd.Reports]] as [Socket, Socket];
    const started = { child, pid, stdout, stderr, commands, reports };
    if (!HAS_GROUPS) {
      const killAll = (): void => void child.kill('SIGKILL');
      return { ...started, programs: () => [], killAll, release: () => Promise.resolve() };
    }

    // Starting the guard takes time, so it waits until the other new workers are forked. None has been given work by then.
    queueMicrotask(() => guard(execa, pid));
    offerToOomKiller(pid);
    const tree = new ProcessTree(pid, listing);
    const stopRetrying = passOnNiceness(pid);
    const release = (): Promise<void> => {
      stopRetrying();
      return unguard(pid);
    };
    return { ...started, programs: () => tree.programs(), killAll: () => tree.kill(), release };
  };
}

function readerOf(fd: number): Socket {
  return new (process.getBuiltinModule('node:net').Socket)({ fd, writable: false });
}

function explain(error: unknown): unknown {
  const cause = CAUSES[(error as NodeJS.ErrnoException | undefined)?.code ?? ''];
  if (cause) (error as Error).message += `: ${cause}`;
  return error;
}

/** Linux takes one such change every tenth of a second from a user other than root. */
const RETRY_MS = 110;

/**
 * Linux gives each session a scheduler group, and weighs a process's niceness only within its group.
 * A worker has a session of its own, so its group has to be made as nice as the parent.
 * Gives a function that stops trying.
 */
function passOnNiceness(pid: number): () => void {
  const own =
    process.platform === 'linux'
      ? orUndefined(() => readFileSync('/proc/self/autogroup', 'latin1'))
      : undefined;
  // The file is empty for a process outside any such group, as are those that init started without a session.
  const niceness =
    own === undefined ? 0 : Math.max(getPriority(), Number(/nice (-?\d+)/.exec(own)?.[1] ?? 0));
  const isSettled = (): boolean => {
    try {
      writeFileSync(`/proc/${pid}/autogroup`, String(niceness));
      return true;
    } catch (error) {
      return (error as NodeJS.ErrnoException).code !== 'EAGAIN';
    }
  };
  if (niceness <= 0 || isSettled()) return () => undefined;
  const stop = systemClock.every(RETRY_MS, () => isSettled() && stop());
  return stop;
}
