import type { ChildProcess } from 'node:child_process';
import { checkDescriptors } from './descriptors.js';
import { guard, unguard } from './guard.js';
import type { LaunchPlan } from './launch-plan.js';
import { passOnNiceness } from './niceness.js';
import { signalGroup, suspendWithParent } from './suspension.js';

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
  killAll(): void;
  /** Call it once the process has exited. */
  release(): Promise<void>;
}

/** Starts a worker's process, or throws why not. `scratchFd` becomes its descriptor 5. */
export type Fork = (plan: LaunchPlan, scratchFd: number | undefined) => Forked | Promise<never>;

/** execa is loaded only now, so that a worker that imports `defineAction` never pays for it. */
export async function prepareToFork(isBundled: boolean): Promise<Fork> {
  checkDescriptors();
  const execa = await import('execa');
  const input = isBundled ? (await import('./worker-code.js')).WORKER_CODE : undefined;
  return ({ args, env, cwd }, scratchFd) => {
    // Not `execaNode`, which puts Node's folder in front of PATH.
    const subprocess = execa.execa(process.execPath, args, {
      env,
      cwd,
      // Two sockets of our own stand in for Node's channel, which an action can write to and close.
      stdio: [input ? 'pipe' : 'ignore', 'pipe', 'pipe', 'pipe', 'pipe', (scratchFd ?? 'ignore') as 'ignore'],
      extendEnv: false,
      buffer: false,
      reject: false,
      cleanup: false,
      forceKillAfterDelay: false,
      // Its own group keeps Ctrl-C from it, and lets one signal end all that it has started.
      detached: HAS_GROUPS,
    });
    const child = subprocess as unknown as ChildProcess;
    const { pid } = child;
    if (pid === undefined) return subprocess.then(({ cause }) => Promise.reject(explain(cause)));
    child.stdin?.on('error', () => undefined).end(input);
    if (!HAS_GROUPS)
      return { child, pid, killAll: () => void child.kill('SIGKILL'), release: () => Promise.resolve() };

    // After the other workers that are being forked now, and before any can be given work.
    queueMicrotask(() => guard(execa, pid));
    const stops = [suspendWithParent(pid), passOnNiceness(pid)];
    const release = (): Promise<void> => {
      for (const stop of stops) stop();
      return unguard(pid);
    };
    return { child, pid, killAll: () => signalGroup(pid, 'SIGKILL'), release };
  };
}

function explain(error: unknown): unknown {
  const cause = CAUSES[(error as NodeJS.ErrnoException | undefined)?.code ?? ''];
  if (cause) (error as Error).message += `: ${cause}`;
  return error;
}
