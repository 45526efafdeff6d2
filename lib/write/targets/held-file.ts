import { crc32 } from 'node:zlib';
import { BLOCK_BYTES } from './compressed-target.js';
import { syncFile, withFile, writeAllAt } from './disk.js';
import type { Target } from './target.js';

/** A new file that has no descriptor between writes, since thousands may be under way at once. */
export interface HeldFile {
  readonly path: string;
  /** What it holds on the disk, and what is to follow that. */
  length: number;
  crc: number;
  held: Buffer[];
}

/** It keeps the bytes that it is given until `writeOut`. Those of a small file all go into one write. */
export function targetOf(file: HeldFile): Target {
  let heldBytes = 0;
  return {
    name: file.path,
    open: () => Promise.resolve(),
    async write(bytes) {
      heldBytes = bytes.length + (file.held.length > 0 ? heldBytes : 0);
      file.held.push(bytes);
      if (heldBytes >= BLOCK_BYTES) await writeOut(file);
    },
    prepare(ending) {
      if (ending) file.held.push(ending);
      return writeOut(file, syncFile);
    },
    publish: () => Promise.resolve(),
    close: () => undefined,
  };
}

/** Appends what the file holds in memory. `then` is called while it is open. */
export function writeOut(file: HeldFile, then?: (fd: number) => Promise<unknown>): Promise<void> {
  const pieces = file.held.splice(0).filter(({ length }) => length > 0);
  return withFile(file.path, file.length === 0 ? 'w' : 'r+', async (fd) => {
    file.length += await writeAllAt(fd, pieces, file.length);
    for (const piece of pieces) file.crc = crc32(piece, file.crc);
    await then?.(fd);
  });
}
