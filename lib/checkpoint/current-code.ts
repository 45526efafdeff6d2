import { readFileSync, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { orUndefined } from '../codec/or-undefined.js';
import {
  codeHashOf,
  FUNCTION_ENTRY,
  LINK_PREFIX,
  MAIN_ENTRY,
  QUERY_ENTRY,
  queryEntryOf,
  queryHashOf,
} from '../protocol/code-version.js';
import { versionOf } from '../protocol/definition.js';
import { importsIn, isOwnFile } from '../protocol/imports.js';
import type { ActionRef } from '../protocol/messages.js';
import { realFileOf } from '../protocol/package.js';
import { type CodeEntries, merge } from './code-entries.js';

/** The entries that a worker would report for the module itself, if its file has this hash. */
export function entriesOfModule(module: string, hash: number | undefined): CodeEntries {
  if (hash === undefined) return [];
  return [MAIN_ENTRY, basename(realFileOf(module) ?? module)].map((name) => [name, hash.toString(36)]);
}

/** The action's code as this process finds it, without asking a worker. */
export class CurrentCode {
  /** Each file is read once, however many recorded versions name it. */
  readonly #hashes = new Map<string, string | undefined>();
  readonly #main: string | undefined;

  /**
   * The imports of a plain function start from the first of `callers`. With `goesByDisk`, the module of a defined action
   * counts as a new worker would load it, and otherwise as this process has loaded it.
   */
  constructor(
    private readonly action: ActionRef,
    callers: readonly string[],
    private readonly goesByDisk: boolean,
  ) {
    this.#main = action.kind === 'text' ? callers[0] : realFileOf(action.module);
  }

  /** The function or its module alone. It serves where workers report nothing, as those of an older host do. */
  get own(): CodeEntries {
    const { action } = this;
    if (action.kind === 'text') return [[FUNCTION_ENTRY, codeHashOf(action.text)]];
    const version = action.kind === 'defined' ? action.definition.version : versionOf(action.module);
    const text = orUndefined(() => readFileSync(new URL(action.module), 'utf8')) ?? '';
    return merge(entriesOfModule(action.module, version), Object.entries(queryEntryOf(action.module, text)));
  }

  /**
   * The hashes of the project's files that its imports lead to now. Unlike recorded names, these show an import that has
   * come to mean another file, or none.
   */
  get imported(): string[] {
    const [{ action }, main] = [this, this.#main];
    if (main === undefined) return [];
    const filesOf = (text: string, from: string): string[] =>
      importsIn(text, from).flatMap(({ files }) => files.find((file) => isOwnFile(file, main)) ?? []);
    const files = new Set(action.kind === 'text' ? filesOf(action.text, main) : [main]);
    const hashes: string[] = [];
    for (const file of files) {
      const bytes = orUndefined(() => readFileSync(file));
      if (!bytes) continue;
      hashes.push(codeHashOf(bytes));
      if (/\.[cm]?[jt]sx?$/.test(file)) for (const each of filesOf(String(bytes), file)) files.add(each);
    }
    return hashes;
  }

  /** What a new worker would report for the names in `recorded`. A file that cannot be read is left out. */
  entriesFor(recorded: CodeEntries): CodeEntries {
    return [...new Map(recorded).keys()].flatMap((name) => {
      if (!this.#hashes.has(name)) this.#hashes.set(name, this.#hashOf(name));
      const hash = this.#hashes.get(name);
      return hash === undefined ? [] : [[name, hash] as const];
    });
  }

  #hashOf(name: string): string | undefined {
    const [{ action }, main] = [this, this.#main];
    if (name === QUERY_ENTRY) return action.kind === 'text' ? undefined : queryHashOf(action.module);
    if (name.startsWith(LINK_PREFIX)) {
      const [link = '', rest = ''] = name.slice(LINK_PREFIX.length).split('//');
      return orUndefined(() =>
        codeHashOf(readFileSync(join(realpathSync(join(dirname(main!), link)), rest))),
      );
    }
    const file = name === MAIN_ENTRY ? basename(main ?? '') : name;
    if (action.kind === 'defined' && !this.goesByDisk && file === basename(main ?? ''))
      return action.definition.version?.toString(36);
    const bytes = main && !file.startsWith('/') && orUndefined(() => readFileSync(join(dirname(main), file)));
    if (bytes) return codeHashOf(bytes);
    return name.startsWith('/') ? new Map(this.own).get(name) : undefined;
  }
}
