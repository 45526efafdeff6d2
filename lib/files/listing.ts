import { existsSync, realpathSync, statSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join, resolve, sep } from 'node:path';
import picomatch from 'picomatch';
import { orUndefined } from '../codec/or-undefined.js';
import { InputFault } from '../formats/fault.js';
import { Pacer } from '../support/pacer.js';
import { MANIFEST } from '../write/folder/manifest.js';
import { realPathOf } from '../write/paths.js';
import { FolderVersions } from './folder-versions.js';

const PARTIAL = /\.partial(-[\w-]+)?$/;

/** Says which entries below a folder are wanted, by the parts of their paths from there. */
interface Filter {
  enters(parts: readonly string[]): boolean;
  takes(parts: readonly string[]): boolean;
}

const isVisible = (parts: readonly string[]): boolean => !/^[._]/.test(parts.at(-1)!);

export interface Listed {
  /** From the listing's base, with slashes. */
  readonly relative: string;
  readonly realPath: string;
  /** Whether a link below the base leads to it. */
  readonly isLinked: boolean;
}

/** The files of a folder or a pattern. */
export class Listing {
  /** The absolute path of the base. */
  readonly folder: string;
  readonly versions = new FolderVersions();
  /** The real paths of the top folder and of each link that was followed, with the parts that lead to them. */
  readonly #entrances: [real: string, parts: string[]][];

  /** Gives nothing if `name` is to be read as one file. A path that exists is never a pattern. */
  static of(name: string, cwd: string, mayBePattern: boolean): Listing | undefined {
    const exists = (path: string): boolean => existsSync(resolve(cwd, path));
    if (orUndefined(() => statSync(resolve(cwd, name)).isDirectory()))
      return new Listing(name, cwd, { enters: isVisible, takes: isVisible }, false);
    if (!mayBePattern || exists(name)) return undefined;

    // The same holds for the folders that a pattern begins with, which may well be named "Orders [2026]".
    const parts = name.split(sep === '/' ? '/' : /[\\/]/);
    const baseOf = (count: number): string => (count === 0 ? '.' : `${parts.slice(0, count).join('/')}/`);
    const isPlain = (part: string): boolean => !picomatch.scan(part).isGlob && !/[{\\]/.test(part);
    let count = 0;
    while (count < parts.length && (isPlain(parts[count]!) || exists(baseOf(count + 1)))) count++;
    return count < parts.length
      ? new Listing(baseOf(count), cwd, filterOf(parts.slice(count)), true)
      : undefined;
  }

  /** `base` is the folder, or the part of the pattern before its first wildcard, as the user has spelt it. */
  private constructor(
    readonly base: string,
    cwd: string,
    private readonly filter: Filter,
    private readonly isPattern: boolean,
  ) {
    this.folder = resolve(cwd, base);
    this.#entrances = [[realPathOf(this.folder), []]];
  }

  /** Gives them in the order of their paths. It rejects if there is none, or a folder cannot be read. */
  async list(): Promise<Listed[]> {
    this.versions.noteAround(this.#entrances[0]![0]);
    const walk = async (): Promise<Listed[]> => this.#walk([], [realpathSync(this.folder)], new Pacer());
    const found = existsSync(this.folder) ? await walk().finally(() => this.versions.checkAll()) : [];
    // The order goes by code units and with slashes, so that it depends on no locale or platform.
    if (found.length > 0) return found.sort((a, b) => (a.relative < b.relative ? -1 : 1));
    throw new InputFault(
      this.isPattern
        ? `there is no such file, and none matches it as a pattern. Check the files in ${this.folder}.`
        : 'it is a folder without files to read. Names that begin with "." or "_" are left out.',
    );
  }

  /** Whether a file with this real path is listed, or would be once it exists. */
  covers(real: string): boolean {
    return this.#entrances.some(([entrance, leading]) => {
      const folder = entrance.endsWith(sep) ? entrance : entrance + sep;
      if (real !== entrance && !real.startsWith(folder)) return false;
      const parts = [...leading, ...(real === entrance ? [] : real.slice(folder.length).split(sep))];
      if (parts.length === 0) return false;
      return parts.every((_, place) => this.#wants(parts.slice(0, place + 1), place < parts.length - 1));
    });
  }

  #wants(parts: readonly string[], isFolder: boolean): boolean {
    return !PARTIAL.test(parts.at(-1)!) && (isFolder ? this.filter.enters(parts) : this.filter.takes(parts));
  }

  /** `above` has the real paths of this folder and of those that led to it. */
  async #walk(folder: string[], above: string[], pacer: Pacer): Promise<Listed[]> {
    const [prefix, realPrefix] = [folder.map((part) => `${part}/`).join(''), join(above.at(-1)!, sep)];
    const isFolderLinked = above.at(-1) !== join(above[0]!, ...folder);
    const found: Listed[] = [];
    const below: [parts: string[], real: string][] = [];
    for (const entry of await readdir(join(this.folder, ...folder), { withFileTypes: true })) {
      while (pacer.isDue) await pacer.rest();
      if (entry.name === MANIFEST) this.versions.note(above.at(-1)!);
      const parts = [...folder, entry.name];
      const isLink = entry.isSymbolicLink();
      const own = realPrefix + entry.name;
      // A link that leads nowhere is listed, so that it is reported as missing.
      const kind = isLink ? orUndefined(() => statSync(own)) : entry;
      const isFolder = kind?.isDirectory() ?? false;
      if ((kind && !isFolder && !kind.isFile()) || !this.#wants(parts, isFolder)) continue;
      const realPath = isLink ? realPathOf(own) : own;
      if (isFolder && above.includes(realPath)) continue;
      if (isLink) this.#entrances.push([realPath, parts]);
      if (isFolder) below.push([parts, realPath]);
      else found.push({ relative: prefix + entry.name, realPath, isLinked: isLink || isFolderLinked });
    }
    const lists = await Promise.all(below.map(([parts, real]) => this.#walk(parts, [...above, real], pacer)));
    for (const list of lists) for (const each of list) found.push(each);
    return found;
  }
}

function filterOf(pattern: string[]): Filter {
  // As in a shell, round brackets and a leading "!" are parts of a name, and `[!a]` is any other letter.
  const compile = (glob: string): ((path: string) => boolean) =>
    picomatch(glob.replace(/(?<!\\)[()|]/g, '\\$&'), {
      nonegate: true,
      noextglob: true,
      posix: true,
      windows: false,
    });
  const matches = compile(pattern.join('/'));
  // Up to the first part that can span folders, only those that match are opened.
  const open = pattern.findIndex(
    (part) => part.includes('**') || part.split('{').length !== part.split('}').length,
  );
  const levels = pattern.slice(0, open < 0 ? -1 : open).map((part) => compile(part || '*'));
  const namesHidden = /(^|[/{,])\./.test(pattern.slice(open, -1).join('/'));
  return {
    enters(parts) {
      const name = parts.at(-1)!;
      return levels[parts.length - 1]?.(name) ?? (open >= 0 && (namesHidden || !name.startsWith('.')));
    },
    takes: (parts) => matches(parts.join('/')),
  };
}
