import { isAbsolute, relative, resolve } from 'node:path';
import type { InputFile, InputFiles } from '../../run/source/input-files.js';
import { stampAt } from '../../support/stamp.js';
import type { Entry } from './entry.js';
import type { TableLog } from './log.js';
import { findRotated } from './rotation.js';

/** The entries whose files are not among the inputs. It finds those that are only there under another name. */
export class RemovedEntries {
  readonly #names = new Set<string>();
  /** The entry whose place each new file takes, once that is done. */
  #rotated = new Map<InputFile, Entry>();

  /** `present` has the names of `files`. */
  constructor(
    private readonly log: TableLog<unknown>,
    private readonly files: InputFiles,
    private readonly present: ReadonlySet<string>,
  ) {
    this.note(log.entries.values());
  }

  get all(): Entry[] {
    return [...this.#names].flatMap((name) => this.log.entries.get(name) ?? []);
  }

  /** Those whose place no other file has taken. */
  get unreplaced(): Entry[] {
    return this.all.filter(({ removal }) => removal !== 'replaced');
  }

  /** Those whose place no file of this run is about to take either. */
  get lasting(): Entry[] {
    const claimed = new Set([...this.#rotated.values()].map(({ name }) => name));
    return this.unreplaced.filter(({ name }) => !claimed.has(name));
  }

  /** These entries have been added. */
  note(entries: Iterable<{ name: string }>): void {
    for (const { name } of entries) if (!this.present.has(name)) this.#names.add(name);
  }

  /** Follows the files from where an earlier run had its working folder, and a folder that is now `home`. */
  followNames(before: { home: string; cwd: string }, home: string): void {
    // Absolute names have moved with the project, if any of them is found again that way.
    const moved = ({ name }: Entry): string =>
      isAbsolute(name) ? resolve(home, relative(before.home, name)) : name;
    if (before.home !== home && this.all.some((entry) => this.present.has(moved(entry))))
      this.#rename((entry) => ({ name: moved(entry) }));
    if (this.#names.size === 0) return;
    // A file whose path is spelt in another way is another task, but no other file.
    const names = new Map(this.files.list.map(({ path, name }) => [path, name]));
    this.#rename(({ name }) => ({ name: names.get(resolve(before.cwd, name)) ?? name, generation: '' }));
  }

  /**
   * For `keepRemoved`: finds the entries that must not be kept after all. Their outputs lie in `folder`.
   * `returned` are the files that are back after another had taken their place.
   */
  async review(folder: string | undefined, returned: ReadonlySet<InputFile>): Promise<void> {
    const { log, files } = this;
    const unknown = files.list.filter(
      (file) => returned.has(file) || !log.entries.get(file.name)?.content?.length,
    );
    this.#rotated = await findRotated(unknown, unknown.length > 0 ? this.unreplaced : [], files);
    for (const entry of this.lasting) {
      const { name, outputs = [], removal } = entry;
      // The last run may have seen a log beside its compressed copy.
      const copy = ['.gz', '.zst'].map((extension) => log.entries.get(name + extension)).find(Boolean);
      const hash = (copy?.unpacked ?? copy?.content)?.hash;
      // An output that is missing is forgotten, so it is not deleted either if it comes back with its disk.
      const left = outputs.filter(({ path }) => stampAt(`${folder}/${path}`) !== undefined);
      if (!removal && hash && hash === entry.content?.hash) log.set({ ...entry, removal: 'replaced' });
      else if (left.length < outputs.length)
        log.set({ ...entry, outputs: left, removal: left.length > 0 ? removal : 'replaced' });
    }
  }

  /** This file is done, and takes the place of the one that it has been, if any. Gives that one's entry. */
  replaceBy(file: InputFile): Entry | undefined {
    const replaced = this.#rotated.get(file);
    if (replaced) this.log.set({ ...replaced, removal: 'replaced' });
    return replaced;
  }

  /** Gives entries other names, where those have no entry yet. */
  #rename(changeOf: (entry: Entry) => Pick<Entry, 'name'> & Partial<Entry>): void {
    for (const entry of this.all) {
      const change = changeOf(entry);
      if (this.log.entries.has(change.name)) continue;
      this.log.set({ ...entry, ...change });
      this.log.delete(entry.name);
      this.note([change]);
    }
  }
}
