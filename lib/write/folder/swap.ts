import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { syncFolder } from '../targets/disk.js';
import { cannotWrite } from '../targets/errors.js';
import { exchange } from '../targets/programs.js';
import { MOUNTED } from '../targets/replace-file.js';
import { entriesOf, inspect, MANIFEST } from './manifest.js';

const PART = /^([^/]+=[^/]*\/)*[^/]*-\d{5,}(\.[^/]*)?$/;

/** Has a new folder take the place of an old one, and keeps track of which folders beside that are ours to delete. */
export class Swap {
  readonly newPath: string;
  readonly #oldPath: string;
  readonly #own = new Set<string>();

  constructor(
    private readonly name: string,
    private readonly path: string,
  ) {
    [this.newPath, this.#oldPath] = [`${path}.partial-new`, `${path}.partial-old`];
  }

  /**
   * Takes over what a killed run has left, and throws if anything else has those names. A run's spool outlasts its
   * folders, so without one they are somebody else's, even if they are copies of our output.
   */
  async recover(hadSpool: boolean): Promise<void> {
    const { path, newPath } = this;
    const oldPath = this.#oldPath;
    if (isFolder(oldPath)) {
      const { manifest, foreign } = await inspect(oldPath, true);
      // The program may have made the missing folder again.
      const isMissing = !fs.existsSync(path) || (isFolder(path) && fs.readdirSync(path).length === 0);
      if (isMissing && foreign === undefined && (manifest ?? hadSpool)) {
        orUndefined(() => fs.rmdirSync(path));
        fs.renameSync(oldPath, path);
      }
    }
    for (const each of [oldPath, newPath]) {
      if (!fs.lstatSync(each, { throwIfNoEntry: false })) continue;
      if (!hadSpool || !isFolder(each) || !(await this.#holdsOnlyOurs(each))) throw this.#inTheWay(each);
      this.#own.add(each);
    }
  }

  makeNew(): void {
    if (fs.existsSync(this.newPath)) throw this.#inTheWay(this.newPath);
    fs.mkdirSync(this.newPath);
    this.#own.add(this.newPath);
  }

  /** Gives false if the old folder cannot be moved, as a mount point or one in a lower layer of an image cannot. */
  async swap(): Promise<boolean> {
    const { path, newPath } = this;
    const oldPath = this.#oldPath;
    if (!fs.existsSync(path)) fs.renameSync(newPath, path);
    else if (!exchange(newPath, path)) {
      if (fs.existsSync(oldPath)) throw this.#inTheWay(oldPath);
      try {
        fs.renameSync(path, oldPath);
      } catch (error) {
        if (MOUNTED.includes((error as NodeJS.ErrnoException).code ?? '')) return false;
        throw error;
      }
      try {
        fs.renameSync(newPath, path);
      } catch (error) {
        fs.renameSync(oldPath, path);
        throw error;
      }
      this.#own.add(oldPath);
    }
    await syncFolder(dirname(path));
    return true;
  }

  async clear(): Promise<void> {
    for (const each of this.#own) await fs.promises.rm(each, { recursive: true, force: true });
    this.#own.clear();
  }

  /** For when the program is exiting. Each of Node's four threads may still be making a file, which spoils one try. */
  clearNow(): void {
    for (const each of this.#own)
      for (let tries = 0; tries < 5 && fs.existsSync(each); tries++)
        orUndefined(() => fs.rmSync(each, { recursive: true, force: true }));
  }

  /** One that was half written, or half deleted, has no manifest, and is known by the names in it. */
  async #holdsOnlyOurs(folder: string): Promise<boolean> {
    const { manifest, foreign, bystanders } = await inspect(folder, true);
    if (manifest) return foreign === undefined && bystanders.every(([, isFile]) => isFile);
    return [...entriesOf(folder)].every(
      ([path, isFile]) =>
        isFile &&
        (path === MANIFEST || PART.test(path) || isSameFile(join(folder, path), join(this.path, path))),
    );
  }

  #inTheWay(path: string): Error {
    return cannotWrite(
      this.name,
      `${path} is in the way, and nothing shows that a run of "partitioned" has left it. Move it away, or delete it.`,
    );
  }
}

function isFolder(path: string): boolean {
  return fs.lstatSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
}

/** It is a link or a copy that was carried over, or an empty file that came with an access control list. */
function isSameFile(path: string, other: string): boolean {
  const { size } = fs.statSync(path);
  return orUndefined(() => [0, fs.statSync(other).size].includes(size)) ?? false;
}
