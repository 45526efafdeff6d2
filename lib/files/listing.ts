import { existsSync, realpathSync, statSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { dirname, isAbsolute, join, resolve, sep } from 'node:path';
import picomatch from 'picomatch';
import { orUndefined } from '../codec/or-undefined.js';
import { InputFault } from '../formats/fault.js';
import { paced, Pacer } from '../support/pacer.js';
import { MANIFEST, readManifest } from '../write/folder/manifest.js';
import { isHelperName, realPathOf } from '../write/paths.js';
import { FolderVersions } from './folder-versions.js';
import { expansionsOf, type Filter, filterOf, takesPath, VISIBLE } from './pattern.js';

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
  readonly #filter: Filter;
  /** The real paths of the top folder and of each link that was followed, with the parts that lead to them. */
  readonly #entrances: [real: string, parts: string[]][];

  /** Gives nothing if `name` is to be read as one file. A path that exists is never a pattern. */
  static of(name: string, cwd: string, mayBePattern: boolean): Listing | undefined {
    const exists = (path: string): boolean => existsSync(resolve(cwd, path));
    if (orUndefined(() => statSync(resolve(cwd, name)).isDirectory())) return new Listing(name, cwd);
    if (!mayBePattern || exists(name)) return undefined;

    // The same holds for the folders that a pattern begins with, which may well be named "Orders [2026]".
    const parts = name.split(sep === '/' ? '/' : /[\\/]/);
    const baseOf = (count: number): string => (count === 0 ? '.' : `${parts.slice(0, count).join('/')}/`);
    const isPlain = (part: string): boolean => !picomatch.scan(part).isGlob && !/[{\\*?]/.test(part);
    let count = 0;
    while (count < parts.length && (isPlain(parts[count]!) || exists(baseOf(count + 1)))) count++;
    if (count === parts.length) return undefined;
    const pattern = parts.slice(count).join('/');
    if (count === 0 && expansionsOf(pattern).some(isAbsolute))
      throw new InputFault('its braces hold an absolute path. Give a list of patterns, one for each folder.');
    return new Listing(baseOf(count), cwd, pattern);
  }

  /** `base` is the folder, or what comes before the `pattern`, as the user has spelt it. */
  private constructor(
    readonly base: string,
    cwd: string,
    readonly pattern?: string,
  ) {
    this.folder = resolve(cwd, base);
    this.#filter = pattern === undefined ? VISIBLE : filterOf(pattern);
    this.#entrances = [[realPathOf(this.folder), []]];
  }

  /** Gives them in the order of their paths. It rejects if a folder cannot be read, or there is none by mistake. */
  async list(): Promise<Listed[]> {
    this.versions.noteAround(this.#entrances[0]![0]);
    const walk = async (): Promise<Listed[]> =>
      this.#walk([], this.#filter, [realpathSync(this.folder)], new Pacer());
    const isFolder = orUndefined(() => statSync(this.folder).isDirectory());
    const found = isFolder ? await walk().finally(() => this.versions.checkAll()) : [];
    // The order goes by code units and with slashes, so that it depends on no locale or platform.
    found.sort((a, b) => (a.relative < b.relative ? -1 : 1));
    if (found.length > 0) return this.#entrances.length > 1 ? onceEach(found) : found;
    // What `partitioned` has written says itself that it has no records.
    if (readManifest(this.folder)?.files.length === 0) return found;
    throw new InputFault(
      this.pattern === undefined
        ? 'it is a folder without files to read. Names that begin with "." or "_" are left out.'
        : `there is no such file, and none matches it as a pattern. Check the files in ${this.folder}.`,
    );
  }

  /** Whether a file with this real path is listed, or would be once it exists. */
  covers(real: string): boolean {
    return this.#entrances.some(([entrance, leading]) => {
      const folder = entrance.endsWith(sep) ? entrance : entrance + sep;
      if (real !== entrance && !real.startsWith(folder)) return false;
      const parts = [...leading, ...(real === entrance ? [] : real.slice(folder.length).split(sep))];
      const isOurs = parts.some((name, place) => isHelperName(name, place < parts.length - 1));
      return parts.length > 0 && !isOurs && takesPath(this.#filter, parts);
    });
  }

  /** `above` has the real paths of this folder and of those that led to it. */
  async #walk(folder: string[], filter: Filter, above: string[], pacer: Pacer): Promise<Listed[]> {
    const [prefix, realPrefix] = [folder.map((part) => `${part}/`).join(''), join(above.at(-1)!, sep)];
    const isFolderLinked = above.at(-1) !== join(above[0]!, ...folder);
    const found: Listed[] = [];
    const below: [name: string, filter: Filter, real: string][] = [];
    for (const entry of await readdir(join(this.folder, ...folder), { withFileTypes: true })) {
      while (pacer.isDue) await pacer.rest();
      const { name } = entry;
      if (name === MANIFEST) this.versions.note(above.at(-1)!);
      const isLink = entry.isSymbolicLink();
      const own = realPrefix + name;
      // A link that leads nowhere is listed, so that it is reported as missing.
      const kind = isLink ? orUndefined(() => statSync(own)) : entry;
      if (isHelperName(name, kind?.isDirectory() ?? false)) continue;
      const inner = kind?.isDirectory() ? filter.enter(name) : undefined;
      if (!inner && !((kind?.isFile() ?? true) && filter.takes(name))) continue;
      const realPath = isLink ? realPathOf(own) : own;
      if (inner && above.includes(realPath)) continue;
      if (isLink) {
        this.#entrances.push([realPath, [...folder, name]]);
        this.versions.noteAround(inner ? realPath : dirname(realPath));
      }
      if (inner) below.push([name, inner, realPath]);
      else found.push({ relative: prefix + name, realPath, isLinked: isLink || isFolderLinked });
    }
    const lists = await Promise.all(
      below.map(([name, inner, real]) => this.#walk([...folder, name], inner, [...above, real], pacer)),
    );
    for (const list of lists) for (const each of list) found.push(each);
    return found;
  }
}

/** Of several paths to one file it keeps the one without a link, which stays when the link moves on, or else the first. */
async function onceEach(found: Listed[]): Promise<Listed[]> {
  const chosen = new Map<string, Listed>();
  await paced(found, (each) => {
    if (!each.isLinked || !chosen.has(each.realPath)) chosen.set(each.realPath, each);
  });
  return chosen.size === found.length ? found : found.filter((each) => chosen.get(each.realPath) === each);
}
