import { closeSync, constants, fstatSync, openSync } from 'node:fs';
import { createServer } from 'node:net';

/** `O_EXLOCK` on macOS and the BSDs, for which Node has no name. */
const EXCLUSIVE_LOCK = 0x20;

/**
 * Takes a lock that the system drops when this process ends, however it does, and that leaves no file.
 * Gives the function that releases it, or nothing if it is taken.
 */
export async function lock(fd: number, path: string): Promise<(() => Promise<void> | void) | undefined> {
  try {
    if (process.platform === 'linux' || process.platform === 'win32') return await lockByName(fd);
    const held = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | EXCLUSIVE_LOCK);
    return () => closeSync(held);
  } catch (error) {
    if (['EADDRINUSE', 'EAGAIN'].includes((error as NodeJS.ErrnoException).code ?? '')) return undefined;
    throw error;
  }
}

/** Listens on a name that is no file: an abstract socket, or a named pipe. */
async function lockByName(fd: number): Promise<() => Promise<void>> {
  const { dev, ino } = fstatSync(fd, { bigint: true });
  const name = `fork-reactor-checkpoint-${dev}-${ino}`;
  // Node 20 pads a shorter name and later versions do not, so they would not see each other's lock.
  const path = process.platform === 'win32' ? `\\\\.\\pipe\\${name}` : `\0${name}`.padEnd(108, '-');
  const server = createServer((socket) => socket.destroy()).unref();
  await new Promise<void>((resolve, reject) =>
    server.on('error', reject).listen({ path, exclusive: true }, resolve),
  );
  return () => new Promise((resolve) => server.close(() => resolve()));
}
