import { read, write } from 'node:fs';
import { open } from 'node:fs/promises';
import { promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import type { Extent } from './target.js';

export { syncFile } from '../../checkpoint/sync.js';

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

/** A new name outlives a power cut only once its folder is synced. Not every system can do that. */
export async function syncFolder(path: string): Promise<void> {
  const folder = await open(path, 'r').catch(() => undefined);
  await folder?.sync().catch(() => undefined);
  await folder?.close();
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
  const room = Buffer.allocUnsafe(Math.min(length, 1024 * 1024));
  let sum = 0;
  for (let at = 0; at < length;) {
    const { bytesRead } = await promisify(read)(
      file,
      room,
      0,
      Math.min(room.length, length - at),
      start + at,
    );
    if (bytesRead === 0) return false;
    const chunk = room.subarray(0, bytesRead);
    sum = crc32(chunk, sum);
    await onChunk?.(chunk, at);
    at += bytesRead;
  }
  return sum === crc;
}
