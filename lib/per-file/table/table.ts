// This folder has what an `incremental` job remembers. The *table* has an *entry* for each input file, and its *log* is the
// checkpoint. Bytes that a file has made lie there too, as *pieces*. A *stamp* is the parts of a stat that show a change.

import { dirname, sep } from 'node:path';
import { checkpointError } from '../../checkpoint/errors.js';
import type { Versions } from '../../checkpoint/versions.js';
import { orUndefined } from '../../codec/or-undefined.js';
import { InputError } from '../../errors.js';
import type { FileCounts } from '../../run/job/file-access.js';
import type { InputFile, InputFiles } from '../../run/source/input-files.js';
import type { StorePlan } from '../../run/store/store.js';
import { isSameStamp, type FileState, stampAt } from '../../support/stamp.js';
import { findUnchanged, outwaitTicks } from './compare.js';
import { contentOf } from './content.js';
import { type Content, type Done, DROP_KEPT, type Entry, NO_ENTRY } from './entry.js';
import { Generation, type OutputIdentity, type Place, placeOf, type Recipe } from './generation.js';
import { TableLog } from './log.js';
import { RemovedEntries } from './removed.js';

export interface Recovered {
  readonly entries: Entry[];
  readonly keepsRemoved: boolean;
  /** Where the folder lay when those entries got their names, and the working folder then. */
  readonly origin?: { home: string; cwd: string } | undefined;
}

/** What a table has to know of where the results go. */
export interface TableOutput extends OutputIdentity {
  /** Pieces of two shapes cannot be put together. */
  readonly shape: string;
  /** Where the outputs of entries lie, if they have any. */
  readonly folder?: string;
  /** What that folder itself knows, for when the checkpoint is lost or older. */
  recover?(entries: ReadonlyMap<string, Entry>): Recovered;
  /** Whether an entry's outputs have the names that this file's would get. */
  accepts?(file: InputFile, entry: Entry): boolean;
}

interface Job extends Recipe {
  /** The checkpoint's own, which shows that the project has moved. */
  readonly home: string;
  /** What relative names start from. */
  readonly cwd: string;
  readonly folder: Place | undefined;
  readonly keepsRemoved: boolean;
  /** What an output knows itself by, while it holds just what the entries have made. */
  readonly published?: string | undefined;
}

/** Compares the input files with those of earlier runs, and records what each makes. */
export class FileTable {
  /** The entries of the files that need not be done again. */
  unchanged = new Map<InputFile, Entry>();
  readonly #files: InputFiles;
  readonly #generation: Generation;
  /** How many files had no entry, and how many are gone since the last run that succeeded. */
  #addedCount = 0;
  #removedCount = 0;
  readonly #removed: RemovedEntries;
  #isTrusted: (state: FileState) => boolean = () => false;
  #recordedCode: unknown;

  static async open(
    plan: StorePlan,
    versions: Versions,
    output: TableOutput,
    onError: (error: unknown) => void,
  ): Promise<FileTable> {
    const names = namesOf(plan.source.files!);
    const log = await TableLog.open<Job>(plan.checkpoint!, plan.spec.warn, onError);
    try {
      const table = new FileTable(log, names, plan, versions, output);
      await table.#compare();
      return table;
    } catch (error) {
      await log.close();
      throw error;
    }
  }

  private constructor(
    readonly log: TableLog<Job>,
    names: Set<string>,
    private readonly plan: StorePlan,
    private readonly versions: Versions,
    private readonly output: TableOutput,
  ) {
    this.#files = plan.source.files!;
    this.#removed = new RemovedEntries(log, this.#files, names);
    this.#generation = new Generation(plan, versions, output, log.job);
  }

  get generation(): string {
    return this.#generation.id;
  }

  get note(): string | undefined {
    const { change } = this.#generation;
    return change && `Every file is done again, since ${change}.`;
  }

  get counts(): FileCounts {
    const [added, unchanged] = [this.#addedCount, this.unchanged.size];
    return {
      added,
      changed: this.#files.list.length - added - unchanged,
      removed: this.#removedCount,
      unchanged,
    };
  }

  get keepsRemoved(): boolean {
    return this.log.job!.keepsRemoved;
  }

  get cwd(): string {
    return this.log.job!.cwd;
  }

  get published(): string | undefined {
    return this.log.job!.published;
  }

  /** The entries of removed files whose outputs stay, and of those whose outputs go. */
  get kept(): Entry[] {
    return this.keepsRemoved ? this.#removed.unreplaced : [];
  }

  get dropped(): Entry[] {
    return this.#removed.all.filter(({ removal }) => !this.keepsRemoved || removal === 'replaced');
  }

  /** Once every file is done: the entries that make up the output. Those that are kept have their places by their names. */
  get standing(): Entry[] {
    const keyOf = ({ name }: { name: string }): string => name.replaceAll(sep, '/');
    const kept = this.kept.sort((a, b) => (keyOf(a) < keyOf(b) ? 1 : -1));
    const entries: Entry[] = [];
    for (const file of this.#files.list) {
      while (kept.length > 0 && keyOf(kept.at(-1)!) < keyOf(file)) entries.push(kept.pop()!);
      entries.push(this.log.get(file.name)!);
    }
    return entries.concat(kept.reverse());
  }

  /** The kept entries whose place no file of this run is about to take. */
  get lasting(): Entry[] {
    return this.keepsRemoved ? this.#removed.lasting : [];
  }

  /** The standing entries that have stale outputs. */
  get outdated(): Entry[] {
    const dropped = new Set(this.dropped);
    return [...this.log.entries.values()].filter((entry) => entry.stale && !dropped.has(entry));
  }

  /** `read` is the content from which its records were cut. A path's is read now. */
  async save(file: InputFile, done: Done, read?: Content): Promise<Entry> {
    const { log } = this;
    const contents = this.#files.hasRecords
      ? { content: read }
      : done.failed > 0
        ? {}
        : await this.#contentsOf(file);
    if (this.#recordedCode !== this.versions.entries)
      log.setJob({ ...log.job!, ...this.#generation.toRecipe(true), published: undefined });
    this.#recordedCode = this.versions.entries;
    const rotated = this.#files.hasRecords || done.failed === 0 ? this.#removed.replaceBy(file) : undefined;
    const before = log.entries.get(file.name);
    const { outputs = [], stale = [] } = before ?? {};
    // An output that takes its place at once cannot be taken back.
    const mayBeRefused = this.keepsRemoved && done.failed > 0 && !done.outputs;
    const entry: Entry = {
      name: file.name,
      generation: this.generation,
      shape: this.output.shape,
      stamp: this.#isTrusted(file.state!) ? file.state!.stamp : undefined,
      ...done,
      ...contents,
      accepted: mayBeRefused ? (before?.accepted ?? rotated ?? before ?? NO_ENTRY) : undefined,
      stale: outputs.length + stale.length > 0 ? [...outputs, ...stale] : undefined,
    };
    log.shelve(entry);
    log.flush();
    return entry;
  }

  /** The output is as the standing entries say. `updated` are those that have changed by that. */
  commit(updated: readonly Entry[] = [], published?: string): void {
    const { log } = this;
    for (const entry of updated) log.set(entry);
    for (const entry of [...log.entries.values()])
      if (entry.accepted) log.set({ ...entry, accepted: undefined });
    for (const { name } of this.dropped) log.delete(name);
    for (const entry of this.kept) if (!entry.removal) log.set({ ...entry, removal: 'kept' });
    log.setJob({ ...log.job!, published });
  }

  async #contentsOf(file: InputFile): Promise<Pick<Entry, 'content' | 'unpacked' | 'mustRedo'>> {
    const content = await contentOf(this.#files.bytesOf(file, false));
    const mayBePacked = this.keepsRemoved && /\.(gz|gzip|zstd?)$/i.test(file.name);
    const unpacked = mayBePacked ? await contentOf(this.#files.bytesOf(file, true)) : undefined;
    // Its task may have met other content. But a log that has only grown is still known by this one after a rotation.
    const mustRedo = isSameStamp(stampAt(file.path!), file.state!.stamp) ? undefined : true;
    return { content, unpacked, mustRedo };
  }

  async #compare(): Promise<void> {
    const [{ log, plan, output }, files] = [this, this.#files];
    this.#adoptJob();
    this.#isTrusted = await outwaitTicks(files.list);
    const returned = new Set<InputFile>();
    this.unchanged = await findUnchanged({
      files,
      folder: output.folder ?? '',
      candidateOf: (file) => {
        let entry = log.entries.get(file.name);
        if (!entry) this.#addedCount++;
        if (entry?.removal === 'replaced') returned.add(file);
        if (entry?.removal) log.set((entry = { ...entry, removal: undefined }));
        if (entry?.generation !== this.generation || entry.mustRedo || (plan.stopOnError && entry.failed > 0))
          return undefined;
        return (output.accepts?.(file, entry) ?? true) ? entry : undefined;
      },
      isTrusted: this.#isTrusted,
      restamped: (entry) => log.set(entry),
    });
    this.#removedCount = this.#removed.all.filter(({ removal }) => removal !== 'kept').length;
    if (this.keepsRemoved) await this.#removed.review(output.folder, returned);
    for (const file of returned) if (this.unchanged.has(file)) this.#removed.replaceBy(file);
    this.#checkKept();
    await log.sync();
  }

  /** Records this job in the place of the last, unless that would drop what it has kept. */
  #adoptJob(): void {
    const { log, plan, output } = this;
    const [stored, home] = [log.job, dirname(log.path)];
    const folder = output.folder === undefined ? undefined : placeOf(output.folder, log.path);
    const cwd = orUndefined(() => process.cwd()) ?? home;
    if (stored) this.#removed.followNames(stored, home);
    // Files in another folder are not ours, however alike they are.
    if (stored?.folder?.path !== folder?.path && stored?.folder?.fromCheckpoint !== folder?.fromCheckpoint)
      for (const entry of [...log.entries.values()])
        if (entry.outputs ?? entry.stale)
          log.set({ ...entry, generation: '', written: 0, outputs: undefined, stale: undefined });
    for (const { name, accepted, removal } of this.#removed.all)
      if (accepted) log.set({ ...accepted, name, removal: accepted.removal ?? removal });
    const recovered = output.recover?.(log.entries);
    for (const entry of recovered?.entries ?? []) log.set(entry);
    this.#removed.note(recovered?.entries ?? []);
    if (recovered?.origin) this.#removed.followNames(recovered.origin, output.folder!);
    const hasKept = !!stored?.keepsRemoved || !!recovered?.keepsRemoved;
    const keepsRemoved = plan.keepRemoved ?? hasKept;
    const [gone] = this.#removed.unreplaced;
    if (gone && hasKept && plan.keepRemoved === undefined) {
      const reason = `the job had "keepRemoved", and without that it would delete what ${gone.name} and any other removed file have made`;
      throw checkpointError(log.path, reason, `Set "keepRemoved: true" again. ${DROP_KEPT}`);
    }
    const published = this.#generation.change ? undefined : stored?.published;
    log.setJob({ ...this.#generation.toRecipe(false), home, cwd, folder, keepsRemoved, published });
  }

  #checkKept(): void {
    const outdated = this.lasting.filter(({ generation }) => generation !== this.generation);
    const misfit = outdated.find(({ pieces, shape }) => pieces?.length && shape !== this.output.shape);
    if (misfit) {
      const reason = `"keepRemoved" has kept what ${misfit.name} made, which is in another format than this job's output`;
      throw checkpointError(this.log.path, reason, `Put "to" back as it was. ${DROP_KEPT}`);
    }
    const [first] = outdated;
    if (!first || !this.#generation.change) return;
    const others = outdated.length > 1 ? ` and ${outdated.length - 1} more` : '';
    this.plan.spec.warn({
      cause: 'kept from other code',
      message: `What ${first.name}${others} made stays as it is, although ${this.#generation.change}, since a removed file cannot be done again. ${DROP_KEPT}`,
    });
  }
}

/** Throws a `TypeError` unless each is a file with a name of its own. */
function namesOf({ list }: InputFiles): Set<string> {
  if (list.length === 0)
    throw new InputError(
      '"tasks" is an empty list of files, or a partitioned folder without records. An incremental job refuses that, since it would delete all its output.',
    );
  const names = new Set<string>();
  for (const { name, state } of list) {
    if (!state)
      throw new TypeError(
        `"incremental" compares files on disk, but ${name} is a stream or a pipe. Save it to a file first.`,
      );
    if (names.has(name))
      throw new TypeError(
        `"incremental" knows a file by its name, but "tasks" has ${name} twice. List it once.`,
      );
    names.add(name);
  }
  return names;
}
