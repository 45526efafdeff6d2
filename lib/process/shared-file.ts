import { closeSync, fstatSync, openSync, statfsSync, unlinkSync, writeSync } from 'node:fs';
import { dirname } from 'node:path';
import { orUndefined } from '../codec/or-undefined.js';
import type { SharedFileRef } from '../protocol/messages.js';
import { temporaryPaths } from '../support/paths.js';

/** A mapping starts at a page, and no Linux that Node runs on has larger ones. */
const PAGE_BYTES = 64 * 1024;
/** Other programs need the folder too, and those that map files in /dev/shm crash when it is full. */
const MAX_SHARE_OF_FREE_SPACE = 0.5;

/** The large buffers of one `shared`, in a file without a name that workers map. */
export interface SharedFile {
  readonly ref: SharedFileRef;
  /** The mappings stay valid, and the system frees the file with the last of them. */
  close(): void;
}

/** For a pool that is dropped without `quit`. */
const unclosed = new FinalizationRegistry<number>((fd) => closeSync(fd));

/** Gives nothing outside Linux, or if no folder will take the file. */
export function createSharedFile(buffers: readonly Buffer[]): SharedFile | undefined {
  if (process.platform !== 'linux' || process.versions.bun || process.versions.deno) return undefined;
  let size = 0;
  const extents = buffers.map(({ length }) => {
    const offset = Math.ceil(size / PAGE_BYTES) * PAGE_BYTES;
    size = offset + length;
    return { offset, length };
  });
  for (const path of temporaryPaths()) {
    const space = orUndefined(() => statfsSync(dirname(path)));
    if (!space || size > MAX_SHARE_OF_FREE_SPACE * space.bavail * space.bsize) continue;
    let fd: number | undefined;
    try {
      fd = openSync(path, 'wx+', 0o600);
      unlinkSync(path);
      for (const [place, buffer] of buffers.entries()) writeAll(fd, buffer, extents[place]!.offset);
      return fileAt(fd, extents);
    } catch {
      if (fd !== undefined) closeSync(fd);
    }
  }
  return undefined;
}

function writeAll(fd: number, bytes: Buffer, offset: number): void {
  for (let done = 0; done < bytes.length;)
    done += writeSync(fd, bytes, done, bytes.length - done, offset + done);
}

function fileAt(fd: number, extents: SharedFileRef['extents']): SharedFile {
  const { dev, ino } = fstatSync(fd, { bigint: true });
  const file: SharedFile = {
    ref: { path: `/proc/${process.pid}/fd/${fd}`, dev, ino, extents },
    close: () => void (unclosed.unregister(file) && closeSync(fd)),
  };
  unclosed.register(file, fd, file);
  return file;
}
