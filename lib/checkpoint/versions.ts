import { codeHashOf, LINK_PREFIX } from '../protocol/code-version.js';
import type { CodeVersion, VersionOrigin, Warning } from '../protocol/messages.js';
import {
  type CodeEntries,
  describeNames,
  differingNames,
  listOf,
  merge,
  mixedNames,
} from './code-entries.js';

const MAX_STORED_BYTES = 24_000;

/** The versions of an action's code that one run's results come from. It warns if they are not all the same. */
export class Versions {
  /** Each version that workers have loaded, by its JSON. */
  readonly #heard = new Map<string, { entries: CodeEntries; hosts: Set<string> }>();
  #entries: CodeEntries = [];
  #restored: { entries: CodeEntries; path: string } | undefined;
  #expected: CodeEntries = [];

  constructor(private readonly warn: (warning: Warning) => void) {}

  /** The entries of every version that workers have loaded. It is the same array until another version is heard of. */
  get entries(): CodeEntries {
    return this.#entries;
  }

  /** A worker has loaded this version, and has given no result yet. */
  add(version: CodeVersion, { host }: VersionOrigin): void {
    const key = JSON.stringify(version);
    const known = this.#heard.get(key);
    const heard = known ?? { entries: Object.entries(version), hosts: new Set<string>() };
    if (host !== undefined) heard.hosts.add(host);
    if (known) return;
    this.#heard.set(key, heard);
    this.#entries = merge(this.#entries, heard.entries);
    this.#compareWorkers(heard);
    this.compareRestored();
    this.#compareExpected(heard);
  }

  /** Whether `redoOnCodeChange` redoes what `recorded` made. It notes `current`, since workers that load other code defeat that. */
  mustRedo(recorded: CodeEntries, current: CodeEntries): boolean {
    this.#expected = merge(this.#expected, current);
    return differingNames(recorded, current).length > 0 || mixedNames(recorded).length > 0;
  }

  /** What the checkpoint of a `write` stores, and later gives to `restore`. It covers restored results too, and its JSON is at most 24 kB. */
  toJSON(): CodeEntries {
    const all = merge(this.#restored?.entries ?? [], this.#withDigests());
    const mixed = new Set(mixedNames(all));
    // A few of the names that differ come first, so that a difference is never forgotten.
    const first = new Set([...mixed].slice(0, 10));
    const ranked = merge(
      all.filter(([name]) => first.has(name)),
      all.filter(([name]) => name.startsWith('/') && !name.includes(LINK_PREFIX)),
      all,
    );
    let size = 1;
    return ranked.filter(
      (entry) => (size += Buffer.byteLength(JSON.stringify(entry)) + 1) <= MAX_STORED_BYTES,
    );
  }

  /** The run uses results from the checkpoint at `path`, and `stored` is what `toJSON` gave when they were made. */
  restore(stored: CodeEntries, path: string): void {
    this.#restored = { entries: stored, path };
    this.compareRestored();
  }

  /** Warns if the restored results came from other code than workers have loaded. `current` stands in for what none has. */
  compareRestored(current: CodeEntries = []): void {
    if (!this.#restored) return;
    const { entries, path } = this.#restored;
    const loaded = new Map(this.#entries);
    const reference = merge(
      this.#withDigests(),
      current.filter(([name]) => !loaded.has(name)),
    );
    const names = new Set([...differingNames(entries, reference), ...mixedNames(entries)]);
    if (names.size > 0) this.warn(otherCodeWarning('Results', path, [...names], true));
  }

  /** Adds a hash of each whole version, named by its list of files. That covers the files for which there is no room. */
  #withDigests(): CodeEntries {
    const digests = [...this.#heard.values()].map(({ entries }) => {
      const sorted = entries.toSorted(([a], [b]) => (a < b ? -1 : 1));
      return [`/all ${codeHashOf(sorted.map(([name]) => name).join())}`, codeHashOf(sorted.join())] as const;
    });
    return merge(digests, this.#entries);
  }

  #compareWorkers(latest: { entries: CodeEntries; hosts: Set<string> }): void {
    const names = mixedNames(this.#entries);
    const others = [...this.#heard.values()].filter(
      ({ entries }) => differingNames(entries, latest.entries).length > 0,
    );
    if (others.length === 0) return;
    const otherHosts = [...new Set(others.flatMap(({ hosts }) => [...hosts]))];
    const rest =
      latest.hosts.size > 0
        ? `One runs on ${listOf(otherHosts)}, and another on ${listOf([...latest.hosts])}. ` +
          "Put the release into the queue's name, so that only hosts of one release serve a run."
        : 'Start the program again, or call shrink() on its pool, if all results must come from one.';
    const message = `Workers have loaded two versions of the action, which differ in ${describeNames(names)}. ${rest}`;
    this.warn({ cause: 'two versions', message });
  }

  #compareExpected({ entries, hosts }: { entries: CodeEntries; hosts: Set<string> }): void {
    const names = differingNames(entries, this.#expected);
    if (names.length === 0) return;
    const remedy =
      hosts.size > 0
        ? 'Give the hosts and this program the same release.'
        : 'Start the program again, or call shrink() on its pool.';
    const message = `"redoOnCodeChange" goes by the files on disk, but workers have loaded another version of ${describeNames(names)}, so the next run will do their work again. ${remedy}`;
    this.warn({ cause: 'workers unlike the disk', message });
  }
}

/** `subject` says which results. */
export function otherCodeWarning(subject: string, path: string, names: string[], hasOutput = false): Warning {
  return {
    cause: 'other code',
    message:
      `${subject} from the checkpoint ${path} came from a run with another version of the action, which differs in ` +
      `${describeNames(names)}. If that changes results, delete the checkpoint to start over${hasOutput ? ', which replaces the output' : ''}. "redoOnCodeChange: true" does such work again by itself.`,
  };
}
