import { readFileSync } from 'node:fs';
import { basename, dirname, relative, resolve, sep } from 'node:path';
import { orUndefined } from '../../lib/codec/or-undefined.js';
import {
  codeHashOf,
  FUNCTION_ENTRY,
  LINK_PREFIX,
  MAIN_ENTRY,
  queryEntryOf,
} from '../../lib/protocol/code-version.js';
import { importsIn, isOwnFile } from '../../lib/protocol/imports.js';
import type { CodeVersion, OpenCommand } from '../../lib/protocol/messages.js';
import { realFileOf } from '../../lib/protocol/package.js';
import { requireHere } from '../process.js';
import { isUnchangedSince } from './file-contents.js';
import { isRelinkedSince, isWithin, pathsIn, targetOf } from './links.js';
import { type LoadedScript, loadedScripts, requiredFor } from './loaded-scripts.js';

const EARLIER_TEXT = 'an earlier text';

/** What a module has loaded stays loaded, and asking the inspector again would cost up to 200 ms. */
const versionsOfModules = new Map<string, CodeVersion>();

/** The version of an action that has just been loaded and set up. */
export function loadedVersionOf({ action, callers }: OpenCommand): CodeVersion {
  if (action.kind === 'text') {
    const files = new ProjectFiles(callers[0] ?? resolve('action.js'), undefined);
    files.addImportsOf(action.text, files.main, false);
    return { [FUNCTION_ENTRY]: codeHashOf(action.text), ...files.hashes, ...files.linkEntries() };
  }
  const version = versionsOfModules.get(action.module) ?? versionOfModule(action.module);
  versionsOfModules.set(action.module, version);
  return version;
}

function versionOfModule(module: string): CodeVersion {
  const main = realFileOf(module);
  // Any other URL holds the code itself, or names a part of Node.
  if (main === undefined) return {};
  const files = new ProjectFiles(main, module);
  const text = files.add(main);
  // These include what no import spells out, such as a computed path or an alias from tsconfig.json.
  for (const { file, loadedFor } of [...files.scripts.values()].flat())
    if (loadedFor === module) files.add(file);
  for (const file of requiredFor(module)) if (isOwnFile(file, main)) files.add(file);
  return {
    [MAIN_ENTRY]: files.hashes[basename(main)]!,
    ...files.hashes,
    ...files.linkEntries(),
    ...queryEntryOf(module, text),
  };
}

/** Gathers the files that one action depends on. A warm worker also holds those of other actions. */
class ProjectFiles {
  /** By the path from the folder of `main`. */
  readonly hashes: Record<string, string> = {};
  /** The files that each one imports, and the paths by which any may have been reached. */
  readonly #imports = new Map<string, string[]>();
  readonly #paths = new Map<string, 'imported' | 'mentioned'>();
  #scripts: Map<string, LoadedScript[]> | undefined;

  constructor(
    readonly main: string,
    private readonly module: string | undefined,
  ) {}

  get scripts(): Map<string, LoadedScript[]> {
    return (this.#scripts ??= loadedScripts((file) => file === this.main || isOwnFile(file, this.main)));
  }

  /** Adds a file and all that it imports. Gives its text, unless it was added before. */
  add(file: string): string {
    const name = this.#nameOf(file);
    if (Object.hasOwn(this.hashes, name)) return '';
    const script = this.#scriptOf(file);
    const onDisk = orUndefined(() => readFileSync(file));
    this.hashes[name] = codeHashOf(this.#contentOf(file, script, onDisk));
    const text = script?.text ?? (/\.[cm]?[jt]sx?$/.test(file) ? String(onDisk) : '');
    this.addImportsOf(text, file, script !== undefined);
    // These include a file that another action has loaded first.
    for (const { filename } of requireHere.cache[file]?.children ?? [])
      if (filename && isOwnFile(filename, this.main)) this.#addImport(file, filename);
    return text;
  }

  /** The static imports of a loaded file are loaded too. So one that is not can only be text in a string, and is skipped. */
  addImportsOf(text: string, from: string, isLoaded: boolean): void {
    if (!this.#imports.has(from)) this.#imports.set(from, []);
    for (const path of pathsIn(text, from)) if (!this.#paths.has(path)) this.#paths.set(path, 'mentioned');
    for (const { files, paths, isCall } of importsIn(text, from)) {
      const own = files.filter((file) => isOwnFile(file, this.main));
      const loaded = own.find((file) => this.#isLoaded(file));
      const file = loaded ?? (isCall || !isLoaded ? own[0] : undefined);
      if (own.length > 0) for (const path of paths) this.#paths.set(path, 'imported');
      if (file !== undefined) this.#addImport(from, file);
    }
  }

  /**
   * The files behind symbolic links once more, under names that lead through those. So a link counts by the code that
   * it leads to, and not by where that lies, which a mounted volume changes with each start.
   */
  linkEntries(): Record<string, string> {
    const entries: Record<string, string> = {};
    const named = new Set<string>();
    for (const [path, use] of this.#paths) {
      const target = targetOf(path);
      if (target === undefined) continue;
      const prefix = `${LINK_PREFIX}${this.#nameOf(path)}//`;
      const files = new Set([...this.#imports.keys()].filter((file) => isWithin(file, target)));
      for (const file of files) {
        const hash = this.hashes[this.#nameOf(file)];
        if (hash === undefined || (named.has(file) && !isWithin(file, target))) continue;
        named.add(file);
        entries[prefix + this.#nameOf(file, target)] = hash;
        for (const imported of this.#imports.get(file)!) files.add(imported);
      }
      const loadedAfter = (this.module && this.#scriptOf(this.main)?.loadedAfter) || Infinity;
      if (use === 'imported' && !this.#isLoaded(target) && isRelinkedSince(path, loadedAfter))
        entries[prefix] = codeHashOf(EARLIER_TEXT);
    }
    return entries;
  }

  #addImport(from: string, file: string): void {
    this.#imports.get(from)!.push(file);
    this.add(file);
  }

  #nameOf(file: string, from = dirname(this.main)): string {
    return relative(from, file).replaceAll(sep, '/');
  }

  #isLoaded(file: string): boolean {
    return this.scripts.has(file) || file in requireHere.cache;
  }

  /** A file can be loaded several times, under URLs with different queries. */
  #scriptOf(file: string): LoadedScript | undefined {
    const scripts = this.scripts.get(file) ?? [];
    return scripts.findLast(({ loadedFor }) => loadedFor === this.module) ?? scripts.at(-1);
  }

  /**
   * What to hash for a file. That is its bytes on disk if this worker has loaded those, since they are the same under
   * every loader. If the file was edited since, it is other text, so that this worker does not pass for a new one.
   */
  #contentOf(file: string, script: LoadedScript | undefined, onDisk: Buffer | undefined): Buffer | string {
    if (!script) {
      // V8 has no text of a JSON file, and drops that of a CommonJS module which has left no function behind.
      const loadedAfter = file in requireHere.cache ? this.#scriptOf(this.main)?.loadedAfter : undefined;
      return onDisk && isUnchangedSince(file, loadedAfter ?? Infinity, onDisk) ? onDisk : EARLIER_TEXT;
    }
    const withoutMark = (text: string): string => text.replace(/^\ufeff/, '');
    const isCurrent =
      withoutMark(script.text) === withoutMark(String(onDisk)) ||
      (script.isRewritten && onDisk && isUnchangedSince(file, script.loadedAfter, onDisk));
    return onDisk && isCurrent ? onDisk : script.text;
  }
}
