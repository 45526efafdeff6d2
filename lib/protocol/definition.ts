import { readFileSync } from 'node:fs';
import type { DefinitionRef } from './messages.js';

// Registered symbols, since a process can hold several copies of the library:
// the one that forked it, and the one that the action imports.

export const DEFINITION: unique symbol = Symbol.for('fork-reactor.action');

/** On a worker's `globalThis`: a function that throws if the action's module itself is starting a run. */
export const NESTING_CHECK: unique symbol = Symbol.for('fork-reactor.nesting-check');

/** On a worker's `globalThis`: a function that is told of each definition, exported or not. */
export const ON_DEFINITION: unique symbol = Symbol.for('fork-reactor.on-definition');

export const WORKER_FILE = 'fork-reactor-worker.js';

export type AnyFunction = (...args: unknown[]) => unknown;

/** What `defineAction` attaches to an action. */
export interface ActionDefinition {
  readonly module: string;
  readonly original: AnyFunction;
  /** The text of each action that the module has defined. Other releases in the same process read it by this name. */
  readonly sources: readonly string[];
  /** This action's place among those. */
  readonly ordinal: number;
  /** The module's file as it was when the module was loaded. Unknown if it has none, or an older release defined this. */
  readonly file?: ModuleFile | undefined;
}

export interface ModuleFile {
  /** A hash of its text. */
  readonly version: number;
  /** The names that it gives to the results of calls, among which are those of its actions. */
  readonly declaredNames: string[];
}

export function definitionOf(value: unknown): ActionDefinition | undefined {
  return typeof value === 'function' ? (value as { [DEFINITION]?: ActionDefinition })[DEFINITION] : undefined;
}

export function toDefinitionRef({ sources, ordinal, file }: ActionDefinition): DefinitionRef {
  const text = sources[ordinal] ?? '';
  const countSame = (list: readonly string[]): number => list.filter((other) => other === text).length;
  return {
    text,
    sameTextOrdinal: countSame(sources.slice(0, ordinal)),
    sameTextTotal: countSame(sources),
    ordinal,
    total: sources.length,
    version: file?.version,
    declaredNames: file?.declaredNames ?? [],
  };
}

/** Gives nothing for a module that is no file, or cannot be read. */
export function readModuleFile(url: string): ModuleFile | undefined {
  let bytes: Buffer;
  try {
    bytes = readFileSync(new URL(url));
  } catch {
    return undefined;
  }
  let names: string[] | undefined;
  return {
    version: hashOf(bytes),
    get declaredNames(): string[] {
      return (names ??= declaredNamesIn(bytes.toString()));
    },
  };
}

export function versionOf(url: string): number | undefined {
  return readModuleFile(url)?.version;
}

/** FNV-1a. Checkpoints store it. Loading zlib for its CRC would cost every worker more than this does. */
export function hashOf(bytes: Buffer): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < bytes.length; i++) hash = Math.imul(hash ^ bytes[i]!, 0x01000193);
  return hash >>> 0;
}

function declaredNamesIn(text: string): string[] {
  const names = [...text.matchAll(/(?<![\w$])([\w$]+)(?:\s*[=:]\s*|(?<=default)\s+)[\w$.]+\s*[(<]/g)];
  return [...new Set(names.map(([, name = '']) => name))];
}
