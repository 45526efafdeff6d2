import { existsSync, lstatSync, realpathSync } from 'node:fs';
import { dirname, resolve, sep } from 'node:path';
import { orUndefined } from '../../lib/codec/or-undefined.js';

// Node knows a module by its real path, and forgets the symbolic links that led there. So they are found in the text.

const COMPUTED_IMPORT = /\b(?:import|require)\s*\((?!\s*["'][^"'\n]*["']\s*[,)])|\bcreateRequire\b/;
/** A string, or the start of a template, that can be a relative path. */
const PATH = /["'`]([\w.@-][\w./@-]{0,200})(?=["'`$?])/g;

/** The paths in the text of `file` from which it may compute an import. */
export function pathsIn(text: string, file: string): string[] {
  if (!COMPUTED_IMPORT.test(text)) return [];
  const names = new Set([...text.matchAll(PATH)].map(([, name = '']) => name));
  return [...names].flatMap((name) => [name, dirname(name)]).map((name) => resolve(dirname(file), name));
}

/** Where `path` leads, if a link is on its way. */
export function targetOf(path: string): string | undefined {
  const target = orUndefined(() => (existsSync(path) ? realpathSync(path) : undefined));
  return target === path ? undefined : target;
}

export function isRelinkedSince(path: string, time: number): boolean {
  const stats = orUndefined(() => lstatSync(path));
  if (stats?.isSymbolicLink() && stats.ctimeMs > time + 1) return true;
  return dirname(path) !== path && isRelinkedSince(dirname(path), time);
}

export function isWithin(file: string, target: string): boolean {
  return (file + sep).startsWith(target + sep);
}
