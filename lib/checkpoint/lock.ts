import { spawnSync } from 'node:child_process';
import { closeSync, constants, existsSync, fstatSync, mkdirSync, openSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname } from 'node:path';
import { orUndefined } from '../codec/or-undefined.js';
import type { Warning } from '../protocol/messages.js';
import { checkpointError } from './errors.js';
import { isUnavailable } from './sync.js';

/** `O_EXLOCK` on macOS and the BSDs, for which Node has no name. */
const EXCLUSIVE_LOCK = 0x20;
const FLOCK_PATHS = ['/usr/bin/flock', '/bin/flock'];
const FLOCK_TIMEOUT_MS = 5000;

export interface LockedFile {
  readonly fd: number;
  /** Unlocks the file and closes it. */
  readonly release: () => Promise<void>;
}

/** Opens a checkpoint for this run alone, and creates it and its folder if need be. Errors of the system pass as they are. */
export async function openLocked(
  path: string,
  warn: (warning: Warning) => void,
  mode = 0o666,
): Promise<LockedFile> {
  if (!existsSync(dirname(path))) mkdirSync(dirname(path), { recursive: true });
  const fd = openSync(path, constants.O_RDWR | constants.O_CREAT, mode);
  try {
    if (!fstatSync(fd).isFile()) throw checkpointError(path, 'it is not a regular file', 'Use another path.');
    const unlock = await lock(fd, path).catch((error: unknown) => {
      if (!isUnavailable(error)) throw error;
      warn(unlockedWarning(path, error));
      return () => undefined;
    });
    if (!unlock)
      throw checkpointError(path, 'a live run is using it', 'Wait for that run to end, or use another path.');
    const release = async (): Promise<void> => {
      await unlock();
      closeSync(fd);
    };
    return { fd, release };
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** Whether `path` no longer leads to the open file, because that was replaced, moved or deleted. */
export function isReplaced(fd: number, path: string): boolean {
  const open = fstatSync(fd, { bigint: true });
  const named = orUndefined(() => statSync(path, { bigint: true }));
  return named?.ino !== open.ino || named.dev !== open.dev;
}

/**
 * Takes a lock that the system drops when this process ends, however it does, and that leaves no file.
 * Gives the function that releases it, or nothing if it is taken.
 */
async function lock(fd: number, path: string): Promise<(() => Promise<void> | void) | undefined> {
  try {
    if (process.platform === 'linux' && isLockedOnVolume(fd)) return undefined;
    if (process.platform === 'linux' || process.platform === 'win32') return await lockByName(fd);
    const held = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | EXCLUSIVE_LOCK);
    return () => closeSync(held);
  } catch (error) {
    if (['EADDRINUSE', 'EAGAIN'].includes((error as NodeJS.ErrnoException).code ?? '')) return undefined;
    throw error;
  }
}

function unlockedWarning(path: string, error: unknown): Warning {
  const { code } = error as NodeJS.ErrnoException;
  const [cause, remedy] =
    code === 'ERR_ACCESS_DENIED'
      ? [
          "since Node's permission model denies the local socket that serves as its lock",
          'start Node with --allow-net',
        ]
      : [`here (${code})`, 'use another volume'];
  const message = `${path} cannot be locked ${cause}, so the run goes on without a lock. Make sure that no second run of this job starts meanwhile, or ${remedy}.`;
  return { cause: 'no locks', message };
}

/**
 * The name of a socket is not seen from a container with its own network, but a lock on the file is. Node cannot take one,
 * so the `flock` program takes it on our descriptor, where it stays until that is closed. Gives true if another has it.
 */
function isLockedOnVolume(fd: number): boolean {
  const program = FLOCK_PATHS.find((path) => orUndefined(() => existsSync(path)));
  if (program === undefined) return false;
  const result = orUndefined(() =>
    spawnSync(program, ['-n', '3'], {
      stdio: ['ignore', 'ignore', 'pipe', fd],
      env: {},
      timeout: FLOCK_TIMEOUT_MS,
    }),
  );
  // BusyBox exits with 1 on an error too, but then says why.
  return result?.status === 1 && result.stderr.length === 0;
}

/** Listens on a name that is no file: an abstract socket, or a named pipe. */
async function lockByName(fd: number): Promise<() => Promise<void>> {
  const { dev, ino } = fstatSync(fd, { bigint: true });
  const name = `fork-reactor-checkpoint-${dev}-${ino}`;
  // Node 20 pads a shorter name and later versions do not, so they would not see each other's lock.
  // Bun refuses a name of that length.
  const length = process.versions.bun ? 107 : 108;
  const path = process.platform === 'win32' ? `\\\\.\\pipe\\${name}` : `\0${name}`.padEnd(length, '-');
  const server = createServer((socket) => socket.destroy()).unref();
  await new Promise<void>((resolve, reject) =>
    server.on('error', reject).listen({ path, exclusive: true }, resolve),
  );
  return () => new Promise((resolve) => server.close(() => resolve()));
}
