import type { Stats } from 'node:fs';

/** The parts of a file's stat that show a change. No program can set `ctimeMs`, so it shows one that hides the others. */
export type Stamp = Readonly<Pick<Stats, 'size' | 'ino' | 'mtimeMs' | 'ctimeMs'>>;

export function stampOf({ size, ino, mtimeMs, ctimeMs }: Stats): Stamp {
  return { size, ino, mtimeMs, ctimeMs };
}
