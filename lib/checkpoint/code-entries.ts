import {
  ADD_PREFIX,
  FUNCTION_ENTRY,
  LINK_PREFIX,
  MERGE_ENTRY,
  QUERY_ENTRY,
} from '../protocol/code-version.js';

/** The names and hashes of one or more versions of an action's code. Where those differ, a name comes again. */
export type CodeEntries = readonly (readonly [name: string, hash: string])[];

const MAX_SHOWN_NAMES = 8;
const LABELS = new Map([
  [FUNCTION_ENTRY, "the function's text"],
  [QUERY_ENTRY, "the query in the module's URL"],
]);

/** Each entry once, at its first place. */
export function merge(...lists: CodeEntries[]): CodeEntries {
  return [...new Map(lists.flat().map((entry) => [entry.join(' '), entry])).values()];
}

/**
 * The names to which `entries` gives a hash that `reference` does not. A name that one side lacks is no difference,
 * since a warm worker cannot always tell that a file which it had loaded before belongs to the action too.
 */
export function differingNames(entries: CodeEntries, reference: CodeEntries): string[] {
  const names = new Set(reference.map(([name]) => name));
  const known = new Set(reference.map((entry) => entry.join(' ')));
  const differing = entries.filter((entry) => names.has(entry[0]) && !known.has(entry.join(' ')));
  return [...new Set(differing.map(([name]) => name))];
}

/** The names that have several hashes. */
export function mixedNames(entries: CodeEntries): string[] {
  return differingNames(entries, [...new Map(entries)]);
}

/** Such as "a.js and b.js". */
export function describeNames(names: string[]): string {
  const shown = [...new Set(names.flatMap(labelOf))];
  return shown.length > 0 ? listOf(shown) : "the action's module or a file that it imports";
}

function labelOf(name: string): string | never[] {
  if (name.startsWith(ADD_PREFIX)) return '"add"';
  if (name.startsWith(MERGE_ENTRY)) return '"merge"';
  if (name.startsWith(LINK_PREFIX)) return name.slice(LINK_PREFIX.length, name.indexOf('//'));
  return LABELS.get(name) ?? (name.startsWith('/') ? [] : name);
}

export function listOf(items: string[]): string {
  const rest = items.length - MAX_SHOWN_NAMES;
  const shown = rest > 1 ? [...items.slice(0, MAX_SHOWN_NAMES), `${rest} more`] : items;
  return [shown.slice(0, -1).join(', '), shown.at(-1)].filter(Boolean).join(' and ');
}
