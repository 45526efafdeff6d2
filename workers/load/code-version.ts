import { readFileSync } from 'node:fs';
import { basename, dirname, relative, resolve, sep } from 'node:path';
import { orUndefined } from '../../lib/codec/or-undefined.js';
import { codeHashOf, FUNCTION_ENTRY, MAIN_ENTRY, queryEntryOf } from '../../lib/protocol/code-version.js';
import type { CodeVersion, OpenCommand } from '../../lib/protocol/messages.js';
import { realFileOf } from '../../lib/protocol/package.js';
import { requireHere } from '../process.js';
import { isUnchangedSince } from './file-contents.js';
import { importsIn, isOwnFile } from './imports.js';
import { type LoadedScript, loadedScripts } from './loaded-scripts.js';

/** What a module has loaded stays loaded, and asking the inspector again would cost up to 200 ms. */
const versionsOfModules = new Map<string, CodeVersion>();

/** The version of an action that has just been loaded and set up. */
export function loadedVersionOf({ action, callers }: OpenCommand): CodeVersion {
  if (action.kind === 'text') {
    const files = new ProjectFiles(callers[0] ?? resolve('action.js'), undefined);
    files.addImportsOf(action.text, files.main, false);
    return { [FUNCTION_ENTRY]: codeHashOf(action.text), ...files.hashes };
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
  return { [MAIN_ENTRY]: files.hashes[basename(main)]!, ...files.hashes, ...queryEntryOf(module, text) };
}

/** Gathers the files that one action depends on. A warm worker also holds those of other actions. */
class ProjectFiles {
  /** By the path from the folder of `main`. */
  readonly hashes: Record<string, string> = {};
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
    const name = relative(dirname(this.main), file).replaceAll(sep, '/');
    if (Object.hasOwn(this.hashes, name)) return '';
    const script = this.#scriptOf(file);
    const onDisk = orUndefined(() => readFileSync(file));
    this.hashes[name] = codeHashOf(this.#contentOf(file, script, onDisk));
    const text = script?.text ?? (/\.[cm]?[jt]sx?$/.test(file) ? String(onDisk) : '');
    this.addImportsOf(text, file, script !== undefined);
    return text;
  }

  /** The static imports of a loaded file are loaded too. So one that is not can only be text in a string, and is skipped. */
  addImportsOf(text: string, from: string, isLoaded: boolean): void {
    for (const { files, isCall } of importsIn(text, from)) {
      const own = files.filter((file) => isOwnFile(file, this.main));
      const loaded = own.find((file) => this.scripts.has(file) || file in requireHere.cache);
      const file = loaded ?? (isCall || !isLoaded ? own[0] : undefined);
      if (file !== undefined) this.add(file);
    }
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
      return onDisk && isUnchangedSince(file, loadedAfter ?? Infinity, onDisk) ? onDisk : 'an earlier text';
    }
    const withoutMark = (text: string): string => text.replace(/^\ufeff/, '');
    const isCurrent =
      withoutMark(script.text) === withoutMark(String(onDisk)) ||
      (script.isRewritten && onDisk && isUnchangedSince(file, script.loadedAfter, onDisk));
    return onDisk && isCurrent ? onDisk : script.text;
  }
}
