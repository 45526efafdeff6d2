import { closeSync, constants, openSync, rmSync } from 'node:fs';
import { orUndefined } from '../../codec/or-undefined.js';
import { temporaryPaths } from '../../support/paths.js';

/** The descriptors of both ends. */
export interface Pipe {
  readonly read: number;
  readonly write: number;
}

/** Only Linux refuses to open a socket by a name such as /dev/stderr. */
let isWanted = process.platform === 'linux' && !process.versions.bun && !process.versions.deno;

/**
 * Real pipes for a worker's stdout and stderr. What Node calls a pipe is a socket, with which `echo > /dev/stderr`
 * fails in a task's shell. Node cannot make a real one, so this gives nothing where the program `mkfifo` cannot.
 */
export function makeOutputPipes(): [stdout: Pipe, stderr: Pipe] | undefined {
  if (!isWanted) return undefined;
  const [base] = temporaryPaths();
  const paths = [`${base}-out`, `${base}-err`] as const;
  const opened: number[] = [];
  const open = (path: string, flags: number): number => opened[opened.push(openSync(path, flags)) - 1]!;
  // The writing end opens at once, since the reading end is open by then.
  const openPipe = (path: string): Pipe => ({
    read: open(path, constants.O_RDONLY | constants.O_NONBLOCK),
    write: open(path, constants.O_WRONLY),
  });
  try {
    // execa's own work would take longer than `mkfifo` does.
    const { error } = process
      .getBuiltinModule('node:child_process')
      .spawnSync('mkfifo', ['-m', '600', '--', ...paths], {
        stdio: 'ignore',
        env: { PATH: '/usr/bin:/bin' },
      });
    isWanted = !(error && 'code' in error && error.code === 'ENOENT');
    return [openPipe(paths[0]), openPipe(paths[1])];
  } catch {
    for (const fd of opened) closeSync(fd);
    return undefined;
  } finally {
    for (const path of paths) orUndefined(() => rmSync(path));
  }
}
