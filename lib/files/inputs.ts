import { createReadStream, lstatSync } from 'node:fs';
import { dirname, join, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { orUndefined } from '../codec/or-undefined.js';
import type { Warn } from '../protocol/messages.js';
import type { FileFollower, InputFile, InputFiles } from '../run/source/input-files.js';
import { Pacer } from '../support/pacer.js';
import { MAX_SMALL_BYTES, readSmallFile } from '../support/small-file.js';
import { realPathCache, realPathOf } from '../write/paths.js';
import { unpack } from './decoding.js';
import { CHUNK_BYTES, type Chunks, packingOf } from './decompress.js';
import { FolderVersions } from './folder-versions.js';
import { Input } from './input.js';
import { inputError } from './input-error.js';
import { type Listed, Listing } from './listing.js';
import { type Description, isPath, type PathOrStream } from './options.js';
import { Strays } from './strays.js';

/** All that a description reads. */
export class Inputs implements InputFiles {
  readonly list: Input[] = [];
  isListed = false;
  follower: FileFollower | undefined;
  /** Streams are taken at once, since they may fail before they are read. */
  readonly #given: (string | URL | Input)[];
  /** The program may change its working folder while the files are being listed. */
  readonly #cwd = orUndefined(() => process.cwd()) ?? '';
  readonly #listings: [name: string, Listing][] = [];
  /** For the files that are given by their own names. */
  readonly #versions = new FolderVersions();
  readonly #realPathOf = realPathCache();
  /** What each input's `relative` starts from. */
  #common: string | undefined;
  #opening: Promise<void> | undefined;
  #isClosed = false;

  constructor(
    locations: readonly PathOrStream[],
    /** Without it, the tasks are paths. */
    private readonly reader?: Description,
    private readonly warn?: Warn,
  ) {
    this.#given = locations.map((where) => (isPath(where) ? where : Input.ofStream(where)));
  }

  get hasRecords(): boolean {
    return this.reader !== undefined;
  }

  get reading(): unknown {
    // `pathKeys: false` only silences a warning.
    const stated = Object.entries<unknown>({ ...this.reader?.options }).filter(
      ([name, value]) => value !== undefined && (name !== 'pathKeys' || value === true),
    );
    return [this.reader?.format.kind, stated.sort(([a], [b]) => (a < b ? -1 : 1))];
  }

  /** All are checked before any task runs, so that a mistake in the last path does not show only after hours. */
  open(): Promise<void> {
    return (this.#opening ??= this.#listAll());
  }

  follow(follower: FileFollower): void {
    this.follower = follower;
  }

  async *bytesOf({ path, state }: InputFile, unpacks: boolean): Chunks {
    const small = state!.size <= MAX_SMALL_BYTES ? await readSmallFile(path!, state!.size) : undefined;
    if (small && !(unpacks && packingOf(small))) return void (yield small);
    const stream = createReadStream(path!, { highWaterMark: Math.min(CHUNK_BYTES, state!.size + 1) });
    const stored = stream[Symbol.asyncIterator]() as Chunks;
    try {
      yield* unpacks
        ? (await unpack(stored, { chunkSize: CHUNK_BYTES / 16, onProgress: () => undefined }))[1]
        : stored;
    } finally {
      stream.destroy();
    }
  }

  finderOf(realPath: string): string | undefined {
    return this.#listings.find(([, listing]) => listing.covers(realPath))?.[0];
  }

  checkApart(option: string, path: string): void {
    const finder = this.finderOf(realPathOf(path));
    if (finder === undefined) return;
    throw new TypeError(
      `"${option}" is ${path}, which "tasks" would read as a part of ${finder}. Put it elsewhere, or give it a name that is left out.`,
    );
  }

  /** For paths, whose files we do not open: throws if a job has changed a partitioned folder among them since the listing. */
  checkVersions(): void {
    const ours = this.list.filter(({ isOurs }) => isOurs);
    const oneForEach = new Map(ours.map((input) => [input.checkVersion!, input]));
    for (const [check, input] of oneForEach) {
      try {
        check();
      } catch (error) {
        throw inputError(input, error);
      }
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    for (const input of [...this.#given, ...this.list])
      if (input instanceof Input && input.isOpen) await input.close();
  }

  async #listAll(): Promise<void> {
    const pacer = new Pacer();
    for (const where of this.#given) {
      let strays: Strays | undefined;
      for (const input of where instanceof Input ? [where] : await this.#find(where)) {
        if (pacer.isDue) await pacer.rest();
        if (this.#isClosed) return;
        input.check();
        this.list.push(input);
        strays = input.strays;
      }
      if (strays) await strays.checkNames();
    }
    for (const input of this.list) input.commonLength = this.#common?.length ?? 0;
    this.isListed = true;
  }

  async #find(where: string | URL): Promise<Iterable<Input>> {
    const isUrl = where instanceof URL || where.startsWith('file:');
    const name = isUrl ? fileURLToPath(where) : where;
    const path = resolve(this.#cwd, name);
    try {
      const isFile = orUndefined(() => lstatSync(path).isFile());
      const listing = isFile ? undefined : Listing.of(name, this.#cwd, !isUrl);
      this.#noteFolder(listing?.folder ?? dirname(path));
      if (!listing) return [this.#single(name, path, isFile ? this.#realPathOf(path) : realPathOf(path))];
      this.#listings.push([name, listing]);
      const { reader, warn } = this;
      return inputsOf(
        listing,
        await listing.list(),
        reader && warn && new Strays(listing, reader.format, warn),
      );
    } catch (error) {
      throw inputError({ name, path }, error);
    }
  }

  #single(name: string, path: string, realPath: string): Input {
    const input = new Input(name, path, realPath);
    this.#versions.noteAround(dirname(realPath));
    input.checkVersion = this.#versions.checkFor(realPath);
    return input;
  }

  #noteFolder(folder: string): void {
    const own = join(folder, sep);
    let common = this.#common ?? own;
    // On Windows, two drives have no folder in common.
    while (!own.startsWith(common)) common = dirname(common) === common ? '' : join(dirname(common), sep);
    this.#common = common;
  }
}

function* inputsOf(
  { base, folder, versions }: Listing,
  found: Listed[],
  strays: Strays | undefined,
): Generator<Input> {
  // Joining each path would cost as much as its stat.
  const [named, absolute] = [base, folder].map((start) => join(start, 'x').slice(0, -1));
  const realFolder = join(realPathOf(folder), sep);
  for (const { relative, realPath, isLinked } of found) {
    const rest = sep === '/' ? relative : relative.replaceAll('/', sep);
    // Strings that are equal anyway are shared, since there may be millions.
    const path = absolute === realFolder && !isLinked ? realPath : absolute + rest;
    const input = new Input(named === absolute ? path : named + rest, path, realPath);
    input.checkVersion = versions.checkFor(realPath);
    input.strays = strays;
    strays?.add(relative);
    yield input;
  }
}
