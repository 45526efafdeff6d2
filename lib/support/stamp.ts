import { type Stats, statSync } from 'node:fs';
import { orUndefined } from '../codec/or-undefined.js';

/** The parts of a file's stat that show a change. No program can set `ctimeMs`, so it shows one that hides the others. */
export type Stamp = Readonly<Pick<Stats, 'size' | 'ino' | 'mtimeMs' | 'ctimeMs'>>;

export function stampOf({ size, ino, mtimeMs, ctimeMs }: Stats): Stamp {
  return { size, ino, mtimeMs, ctimeMs };
}

export function isSameStamp(a: Stamp | undefined, b: Stamp | undefined): boolean {
  return (
    !!a && !!b && a.size === b.size && a.ino === b.ino && a.mtimeMs === b.mtimeMs && a.ctimeMs === b.ctimeMs
  );
}

/** Gives nothing unless a regular file is there. */
export function stampAt(path: string): Stamp | undefined {
  const stats = orUndefined(() => statSync(path, { throwIfNoEntry: false }));
  return stats?.isFile() ? stampOf(stats) : undefined;
}
