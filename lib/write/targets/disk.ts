import { closeSync, constants, open as openFile, openSync, read, write, writev } from 'node:fs';
import { copyFile, link, open } from 'node:fs/promises';
import { promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import PQueue from 'p-queue';
import { readAt } from '../../checkpoint/format.js';
import { syncFile, syncFolder } from '../../checkpoint/sync.js';
import type { Extent } from './target.js';

export { syncFile, syncFolder };

/** Node has four threads for files and zlib together. */
const CONCURRENCY = 4;

const writevAsync = (fd: number, pieces: readonly Buffer[], position: number): Promise<number> =>
  new Promise((resolve, reject) =>
    writev(fd, pieces, position, (error, count) => (error ? reject(error) : resolve(count))),
  );

const openAsync = (path: string, flags: string): Promise<number> =>
  new Promise((resolve, reject) =>
    openFile(path, flags, (error, fd) => (error ? reject(error) : resolve(fd))),
  );

export function writeAt(fd: number, bytes: Buffer, position: number): Promise<void> {
  return new Promise((resolve, reject) => {
    const writeFrom = (sent: number): void => {
      if (sent === bytes.length) return resolve();
      write(fd, bytes, sent, bytes.length - sent, position + sent, (error, count) =>
        error ? reject(error) : writeFrom(sent + count),
      );
    };
    writeFrom(0);
  });
}

/** Writes the pieces one after the other, and gives their length. That must be below 2 GiB, unless there is only one. */
export async function writeAllAt(fd: number, pieces: readonly Buffer[], position: number): Promise<number> {
  const sent = pieces.length > 1 ? await writevAsync(fd, pieces, position) : 0;
  let length = 0;
  for (const piece of pieces) {
    const from = Math.max(0, sent - length);
    if (from < piece.length) await writeAt(fd, piece.subarray(from), position + length + from);
    length += piece.length;
  }
  return length;
}

export async function withFile(
  path: string,
  flags: string,
  use: (fd: number) => Promise<unknown>,
): Promise<void> {
  // Making a file can take the disk a millisecond, where opening one takes less than the way to a thread and back.
  const fd = flags === 'w' ? await openAsync(path, flags) : openSync(path, flags);
  await use(fd).finally(() => closeSync(fd));
}

/** It does not wait for the writer of a named pipe. */
export function startOf(path: string, length: number): Buffer {
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    return readAt(fd, 0, length);
  } finally {
    closeSync(fd);
  }
}

export function linkOrCopy(from: string, to: string): Promise<void> {
  return link(from, to).catch(async () => {
    await copyFile(from, to, constants.COPYFILE_EXCL);
    await withFile(to, process.platform === 'win32' ? 'r+' : 'r', syncFile);
  });
}

/** Works on a few files at a time. It stops at the first error, and settles only when no work is under way. */
export async function fewAtOnce<T>(items: readonly T[], work: (item: T) => Promise<void>): Promise<void> {
  const queue = new PQueue({ concurrency: CONCURRENCY });
  try {
    await queue.addAll(items.map((item) => () => work(item)));
  } finally {
    queue.clear();
    await queue.onIdle();
  }
}

/**
 * Whether the file, which is a path or a descriptor, has bytes of this length and checksum at `start`.
 * `onChunk` is given them as they are read.
 */
export async function holds(
  file: string | number,
  start: number,
  { length, crc }: Extent,
  onChunk?: (chunk: Buffer, position: number) => Promise<void>,
): Promise<boolean> {
  if (typeof file === 'string') {
    const handle = await open(file, 'r');
    return holds(handle.fd, start, { length, crc }, onChunk).finally(() => handle.close());
  }
  const size = Math.min(length, 1024 * 1024);
  let [room, spare] = [Buffer.allocUnsafe(size), Buffer.allocUnsafe(size)];
  const readFrom = (at: number): Promise<{ bytesRead: number }> | undefined =>
    at < length ? promisify(read)(file, room, 0, Math.min(size, length - at), start + at) : undefined;
  let [sum, at] = [0, 0];
  for (let bytesRead = (await readFrom(0))?.bytesRead; bytesRead;) {
    const chunk = room.subarray(0, bytesRead);
    await onChunk?.(chunk, at);
    [room, spare] = [spare, room];
    // The next chunk is read while this one is summed.
    const next = readFrom((at += bytesRead));
    sum = crc32(chunk, sum);
    bytesRead = (await next)?.bytesRead;
  }
  return at === length && sum === crc;
}
