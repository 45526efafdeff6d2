import { close, constants, open, read } from 'node:fs';

/**
 * Reads a file of a known size with three system calls, and none on this thread. Gives nothing if it has another size
 * by now, or cannot be read. `node:fs/promises` would cost twice as much. `room` needs one byte to spare.
 */
export function readSmallFile(
  path: string,
  size: number,
  room: Buffer = Buffer.allocUnsafe(size + 1),
): Promise<Buffer | undefined> {
  return new Promise((resolve) =>
    // A named pipe that has taken its place must not hold a thread for ever.
    open(path, constants.O_RDONLY | constants.O_NONBLOCK, (error, fd) => {
      if (error) return resolve(undefined);
      read(fd, room, 0, size + 1, 0, (error, count) =>
        close(fd, () => resolve(!error && count === size ? room.subarray(0, size) : undefined)),
      );
    }),
  );
}
