import { hashOf } from './definition.js';

// A `CodeVersion` has a hash for each file, under its path from the folder of the action's module. Checkpoints
// store it. These names stand for what is no file, and each starts with a slash, as no such path does.

/** The action's module once more, so that it is still compared after its extension has changed. */
export const MAIN_ENTRY = '/main';
/** The text of a plain function. */
export const FUNCTION_ENTRY = '/function';
/** The query in the URL of a module that reads it. */
export const QUERY_ENTRY = '/query';
/** Stands before each name in the version of the `add` of a `reduce`. */
export const ADD_PREFIX = '/add ';
/** The text of its `merge`. Further names start with this if that comes from `defineAction`. */
export const MERGE_ENTRY = '/merge';
/** Stands before a path that has a symbolic link in it, then `//`, and then a file's path from where the first one leads. */
export const LINK_PREFIX = '/link ';

export function codeHashOf(content: Buffer | string): string {
  return hashOf(typeof content === 'string' ? Buffer.from(content) : content).toString(36);
}

/** The uses of a module's URL in which its query plays no part. */
const PLAIN_USE =
  /\b(?:defineAction|createRequire|fileURLToPath)\w*\)?\(\s*import\.meta\.url|\bURL\((?:[^()]|\([^()]*\))*?,\s*import\.meta\.url|\bimport\.meta\.url\s*\)\.pathname|\bimport\.meta\.(?!url\b)\w+/g;

export function queryHashOf(module: string): string {
  const { search, hash } = new URL(module);
  return codeHashOf(search + hash);
}

/**
 * The entry for the query of a module that has this text, if it may read that. Otherwise a query only serves to load
 * the module afresh, and is no part of its version.
 */
export function queryEntryOf(module: string, text: string): Record<string, string> {
  const mayRead = /\.search(Params)?\b|\bimport\.meta\b/.test(text.replace(PLAIN_USE, ''));
  return mayRead ? { [QUERY_ENTRY]: queryHashOf(module) } : {};
}
