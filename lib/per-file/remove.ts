import { existsSync, rmdirSync, unlinkSync } from 'node:fs';
import { join, posix } from 'node:path';
import { orUndefined } from '../codec/or-undefined.js';
import { fewAtOnce } from '../write/targets/disk.js';
import { verify } from './table/compare.js';
import type { OutputFile } from './table/entry.js';

/** Deletes those of these files that are as we wrote them, and the folders that this empties. Gives the folders that it has changed. */
export async function removeOutputs(folder: string, outputs: readonly OutputFile[]): Promise<string[]> {
  const changed = new Set<string>();
  await fewAtOnce(outputs, async (output) => {
    // A manifest may have been edited.
    if (output.path.split(/[\\/]/).includes('..')) return;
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
