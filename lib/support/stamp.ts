import { type Stats, statSync } from 'node:fs';
import { orUndefined } from '../codec/or-undefined.js';

/** A hash of the parts of a file's stat that show a change. No program can set `ctimeMs`, so that shows one which hides the others. */
export type Stamp = number;

/** What is kept of a regular file's stat. */
export interface FileState extends Readonly<Pick<Stats, 'size' | 'ino' | 'ctimeMs'>> {
  readonly stamp: Stamp;
}

const fields = new Float64Array(4);
const words = new Int32Array(fields.buffer);

// Checkpoints store it. After a change here, each file would be read once more.
function stampOf({ size, ino, mtimeMs, ctimeMs }: Stats): Stamp {
  fields[0] = size;
  fields[1] = ino;
  fields[2] = mtimeMs;
  fields[3] = ctimeMs;
  let [low, high] = [0x811c9dc5, 0x9e3779b1];
  for (let at = 0; at < words.length + 2; at++) {
    low = Math.imul(low ^ (words[at] ?? 0), 0x85ebca6b);
    high = Math.imul(high + (words[at] ?? 0) + (low >>> 13), 0xc2b2ae35);
    low ^= (low >>> 15) ^ (high >>> 7);
    high ^= high >>> 16;
  }
  return (high >>> 11) * 2 ** 32 + (low >>> 0);
}

export function stateOf(stats: Stats | undefined): FileState | undefined {
  return stats?.isFile()
    ? { size: stats.size, ino: stats.ino, ctimeMs: stats.ctimeMs, stamp: stampOf(stats) }
    : undefined;
}

function statAt(path: string): Stats | undefined {
  return orUndefined(() => statSync(path, { throwIfNoEntry: false }));
}

/** Gives nothing unless a regular file is there. */
export function stateAt(path: string): FileState | undefined {
  return stateOf(statAt(path));
}

export function stampAt(path: string): Stamp | undefined {
  const stats = statAt(path);
  return stats?.isFile() ? stampOf(stats) : undefined;
}

export function isSameStamp(a: Stamp | undefined, b: Stamp | undefined): boolean {
  return a !== undefined && a === b;
}
