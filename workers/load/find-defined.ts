import { realpathSync } from 'node:fs';
import {
  type ActionDefinition,
  definitionOf,
  ON_DEFINITION,
  toDefinitionRef,
} from '../../lib/protocol/definition.js';
import type { DefinitionRef } from '../../lib/protocol/messages.js';
import { LoadError } from './load-error.js';

export interface Candidate {
  /** Nothing if the module does not export it. */
  name: string | undefined;
  definition: ActionDefinition;
}

/** What the parent knows of the action that it wants. */
export interface Wanted extends DefinitionRef {
  exportName: string | undefined;
  /** Whether it may be one that is not exported: in a bundle, or in the script that started the run. */
  mayBeUnexported: boolean;
  isBundled: boolean;
}

const defined = new Set<ActionDefinition>();

export function watchDefinitions(): void {
  // Bounded, since a task could define actions without end.
  const value = (definition: ActionDefinition): void =>
    void (defined.size < 10_000 && defined.add(definition));
  Object.defineProperty(globalThis, ON_DEFINITION, { value });
}

/** The actions that `module` itself defines, the exported ones first. */
export function candidatesIn(module: string, exports: Iterable<[string, unknown]>): Candidate[] {
  const exported = [...exports].flatMap(([name, value]) => {
    const definition = definitionOf(value);
    return definition ? [{ name, definition }] : [];
  });
  const file = fileOf(module);
  return [...exported, ...[...defined].map((definition) => ({ name: undefined, definition }))].filter(
    ({ definition }) => fileOf(definition.module) === file,
  );
}

/** Throws, rather than guess, where another function than the parent's might be taken. */
export function findDefined(candidates: Candidate[], wanted: Wanted): Candidate {
  const version = candidates[0]?.definition.file?.version;
  const isEdited = version !== undefined && version !== wanted.version;
  const found = candidates.find((candidate) => (isEdited ? survivesEdit : isSame)(candidate, wanted));
  if (found) return found;
  throw new LoadError(
    isEdited
      ? 'its file has changed since this program loaded it, and it is no longer certain which export is meant. ' +
          'Start the program again.'
      : 'the module does not export it. Write `export const name = defineAction(import.meta.url, ...)` ' +
          'at the top level of the module.',
  );
}

function isSame({ name, definition }: Candidate, wanted: Wanted): boolean {
  const own = toDefinitionRef(definition);
  const hasSameText = own.text === wanted.text && own.sameTextOrdinal === wanted.sameTextOrdinal;
  if (name === undefined)
    return wanted.mayBeUnexported && hasSameText && own.sameTextTotal === wanted.sameTextTotal;
  // A bundle can be older than the source file that it names, so there only the text will do.
  if (definition.sources.includes(wanted.text) || wanted.isBundled) return hasSameText;
  return own.ordinal === wanted.ordinal && own.total === wanted.total;
}

/** After an edit, an action's place in the file says nothing. It is known by its name, or by a text that is unchanged and unique. */
function survivesEdit({ name, definition }: Candidate, wanted: Wanted): boolean {
  if (wanted.exportName !== undefined) return name === wanted.exportName;
  const own = toDefinitionRef(definition);
  const isOnlyOne = own.text === wanted.text && own.sameTextTotal === 1 && wanted.sameTextTotal === 1;
  return isOnlyOne && name !== undefined && wanted.declaredNames.includes(name);
}

function fileOf(url: string): string {
  try {
    return url.startsWith('file:') ? realpathSync.native(new URL(url)) : url;
  } catch {
    return url;
  }
}
