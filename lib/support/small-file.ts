import { closeSync, constants, open, read } from 'node:fs';
import { orUndefined } from '../codec/or-undefined.js';

export const MAX_SMALL_BYTES = 256 * 1024;

/**
 * Reads a file of a known size with three system calls, of which only the closing is on this thread. Gives nothing if it has another size
 * by now, or cannot be read. `node:fs/promises` would cost twice as much.
 */
export function readSmallFile(path: string, size: number): Promise<Buffer | undefined> {
  return new Promise((resolve) =>
    // A named pipe that has taken its place must not hold a thread for ever.
    open(path, constants.O_RDONLY | constants.O_NONBLOCK, (error, fd) => {
      if (error) return resolve(undefined);
      const room = Buffer.allocUnsafe(size + 1);
      read(fd, room, 0, size + 1, 0, (error, count) => {
        orUndefined(() => closeSync(fd));
        resolve(!error && count === size ? room.subarray(0, size) : undefined);
      });
    }),
  );
}
