import * as fs from 'node:fs';
import { promisify } from 'node:util';
import { summarize } from '../../codec/summary.js';
import { ReactorError } from '../../errors.js';
import { systemClock } from '../../support/clock.js';
import { holds, syncFile, writeAt } from './disk.js';
import { cannotPlace, cannotWrite } from './errors.js';
import type { Extent } from './target.js';

/** On Windows, a virus scanner or an indexer holds a new file for a while. These waits add up to about half a minute. */
const RETRY_DELAYS_MS = [10, 20, 50, 100, 200, 500, ...Array<number>(30).fill(1000)];
const HELD = ['EPERM', 'EACCES', 'EBUSY'];
/** What a rename answers for a mount point, or a folder in a lower layer of an image. */
export const MOUNTED = ['EBUSY', 'EXDEV'];

/** A whole partial file, and the file that it is to replace. */
export interface Replacement {
  /** What errors call it. */
  readonly name: string;
  readonly path: string;
  readonly partialPath: string;
  readonly fd: number;
  readonly extent: Extent;
  /** It throws if the partial file must not be used after all. */
  beforeTry(): void;
}

/** Puts the partial file in the place of the old one, and says how. */
export async function replaceFile(file: Replacement): Promise<'renamed' | 'copied'> {
  const { name, path, partialPath } = file;
  for (let tryCount = 0; ; tryCount++) {
    try {
      file.beforeTry();
      fs.renameSync(partialPath, path);
      return 'renamed';
    } catch (error) {
      if (error instanceof ReactorError) throw error;
      const { code = '' } = error as NodeJS.ErrnoException;
      const isWindows = process.platform === 'win32';
      if (!isWindows && MOUNTED.includes(code)) return copyOver(file).then(() => 'copied');
      const delay = isWindows && HELD.includes(code) ? RETRY_DELAYS_MS[tryCount] : undefined;
      if (delay === undefined) throw cannotPlace(name, `it cannot be replaced (${summarize(error)}).`, error);
      await new Promise<void>((resolve) => systemClock.after(delay, resolve));
    }
  }
}

/** A file that is mounted can only be written over, so a reader may see it while it is not whole. */
async function copyOver({ name, path, partialPath, fd, extent }: Replacement): Promise<void> {
  let target: number | undefined;
  let isCopied: boolean;
  try {
    const copy = (target = fs.openSync(path, 'w'));
    isCopied = await holds(fd, 0, extent, (chunk, position) => writeAt(copy, chunk, position));
    await syncFile(copy);
  } catch (error) {
    const state = target === undefined ? 'nor be written over' : 'and writing over it has left it incomplete';
    throw cannotPlace(name, `it cannot be replaced, ${state} (${summarize(error)}).`, error);
  } finally {
    if (target !== undefined) await promisify(fs.close)(target);
  }
  if (!isCopied)
    throw cannotWrite(
      name,
      `something else changed ${partialPath} while it was copied there. Run the job again.`,
    );
}
