import { realpathSync } from 'node:fs';
import { orUndefined } from '../../lib/codec/or-undefined.js';
import {
  type ActionDefinition,
  definitionOf,
  ON_DEFINITION,
  toDefinitionRef,
} from '../../lib/protocol/definition.js';
import type { Exports } from '../../lib/protocol/exports.js';
import type { DefinitionRef, OpenCommand } from '../../lib/protocol/messages.js';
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
export function candidatesIn(module: string, exports: Exports): Candidate[] {
  const exported = [...exports].flatMap(([name, { value }]) => {
    const definition = definitionOf(value);
    return definition ? [{ name, definition }] : [];
  });
  const file = fileOf(module);
  return [...exported, ...[...defined].map((definition) => ({ name: undefined, definition }))].filter(
    ({ definition }) => fileOf(definition.module) === file,
  );
}

/** Finds the action that the parent means. Where a guess might run another function, it throws. */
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
  // The place among the module's actions serves only if another compiler has changed the text. It never serves for a
  // bundle, which can be older than the file that it was made from.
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

/** The system's own `realpath` also settles the case of a drive letter on Windows. */
function fileOf(url: string): string {
  return orUndefined(() => realpathSync.native(new URL(url))) ?? url;
}

/** Whether the run was started from `module`. */
export function isCaller({ callers }: OpenCommand, module: string): boolean {
  return callers.includes(fileOf(module));
}
