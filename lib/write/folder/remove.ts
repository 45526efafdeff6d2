import { existsSync, rmdirSync, unlinkSync } from 'node:fs';
import { join, posix, sep } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { isSameStamp, stateAt } from '../../support/stamp.js';
import { fewAtOnce, holds } from '../targets/disk.js';
import type { Extent } from '../targets/target.js';

interface Written extends Extent {
  readonly path: string;
  readonly stamp?: Parameters<typeof isSameStamp>[1];
}

/** A manifest may have been edited. */
export function leadsOut(path: string): boolean {
  return path.replaceAll(sep, '/').split('/').includes('..');
}

/** Gives the output with its present stamp if it is as we wrote it, and otherwise nothing. */
export async function verify<File extends Written>(folder: string, output: File): Promise<File | undefined> {
  const path = join(folder, output.path);
  const { size, stamp } = stateAt(path) ?? {};
  if (isSameStamp(stamp, output.stamp)) return output;
  const isSame = size === output.length && (await holds(path, 0, output).catch(() => false));
  return isSame ? { ...output, stamp } : undefined;
}

/** Deletes those of these files that are as we wrote them, and the folders that this empties. Gives the folders that it has changed. */
export async function removeOutputs(folder: string, outputs: readonly Written[]): Promise<string[]> {
  const changed = new Set<string>();
  await fewAtOnce(outputs, async (output) => {
    if (leadsOut(output.path)) return;
    if (await verify(folder, output)) unlinkIfThere(join(folder, output.path));
    let parent = posix.dirname(output.path);
    while (parent !== '.' && removeIfEmpty(join(folder, parent))) parent = posix.dirname(parent);
    changed.add(join(folder, parent));
  });
  return [...changed];
}

function unlinkIfThere(path: string): void {
  try {
    unlinkSync(path);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
  }
}

/** One that a killed run has removed already counts too. */
function removeIfEmpty(path: string): boolean {
  orUndefined(() => rmdirSync(path));
  return !existsSync(path);
}
