import { closeSync, openSync, readSync } from 'node:fs';
import { basename, dirname, join, sep } from 'node:path';
import { orUndefined } from '../codec/or-undefined.js';
import { InputFault } from '../formats/fault.js';
import { isSameStamp, stampAt } from '../support/stamp.js';
import { MANIFEST, PENDING_START } from '../write/folder/manifest.js';

/**
 * Keeps a reader from mixing two versions of a folder that `partitioned` writes. Each change of such a folder begins
 * with a new manifest, so a file that was opened while the manifest was still the same is of the version that was listed.
 */
export class FolderVersions {
  /** By the real path of the folder, with a separator at its end. */
  readonly #checks = new Map<string, () => void>();
  readonly #seen = new Set<string>();

  /** Call it before anything is listed in this folder, which may be that of one key. */
  noteAround(folder: string): void {
    if (this.#seen.has(folder)) return;
    this.#seen.add(folder);
    while (!this.note(folder) && basename(folder).includes('=')) folder = dirname(folder);
  }

  /** Gives whether the folder has a manifest. Throws if it is in the middle of a change. */
  note(folder: string): boolean {
    const [path, key] = [join(folder, MANIFEST), join(folder, sep)];
    if (this.#checks.has(key)) return true;
    const stamp = stampAt(path);
    if (stamp === undefined) return false;
    if (orUndefined(() => startOf(path)) === PENDING_START)
      throw new InputFault(
        `a job is changing ${folder}, or was killed while it did. Let that job finish, or run it again.`,
      );
    this.#checks.set(key, () => {
      if (!isSameStamp(stampAt(path), stamp))
        throw new InputFault(
          `a job has changed ${folder} while it was being read. Read it again once that job has ended.`,
        );
    });
    return true;
  }

  /** Gives the function that throws if the folder of this file has changed since it was noted. */
  checkFor(realPath: string): (() => void) | undefined {
    if (this.#checks.size === 0) return undefined;
    for (let end = realPath.lastIndexOf(sep); end > 0; end = realPath.lastIndexOf(sep, end - 1)) {
      const check = this.#checks.get(realPath.slice(0, end + 1));
      if (check) return check;
    }
    return undefined;
  }

  checkAll(): void {
    for (const check of this.#checks.values()) check();
  }
}

function startOf(path: string): string {
  const fd = openSync(path, 'r');
  try {
    const start = Buffer.alloc(PENDING_START.length);
    return start.toString(undefined, 0, readSync(fd, start));
  } finally {
    closeSync(fd);
  }
}
