import { readFileSync } from 'node:fs';
import { textOf } from '../../codec/class-traits.js';
import { orUndefined } from '../../codec/or-undefined.js';
import { codeHashOf, MERGE_ENTRY } from '../../protocol/code-version.js';
import { type ActionDefinition, type AnyFunction, definitionOf } from '../../protocol/definition.js';
import { importsIn, isOwnFile } from '../../protocol/imports.js';
import type { CodeVersion } from '../../protocol/messages.js';
import { realFileOf } from '../../protocol/package.js';

/** This process goes on running what it has loaded, whatever is edited later. */
const known = new WeakMap<ActionDefinition, CodeVersion>();

/** The version of a `merge`, which no worker loads: its text and, if it comes from `defineAction`, its module with the imports. */
export function versionOfMerge(merge: AnyFunction): CodeVersion {
  const own = { [MERGE_ENTRY]: codeHashOf(textOf(merge)) };
  const definition = definitionOf(merge);
  if (!definition) return own;
  if (!known.has(definition)) known.set(definition, versionOfDefined(definition));
  return { ...own, ...known.get(definition) };
}

function versionOfDefined({ original, module, file: loaded }: ActionDefinition): CodeVersion {
  const version = { [`${MERGE_ENTRY} /function`]: codeHashOf(textOf(original)) };
  const main = realFileOf(module);
  if (main === undefined || !loaded) return version;
  // One hash for all, so that it also shows an import which has come to mean another file.
  const hashes = [loaded.version.toString(36)];
  const files = new Set([main]);
  for (const file of files) {
    const bytes = orUndefined(() => readFileSync(file)) ?? '';
    if (file !== main) hashes.push(codeHashOf(bytes));
    for (const { files: meant } of importsIn(String(bytes), file))
      if (meant[0] && isOwnFile(meant[0], main)) files.add(meant[0]);
  }
  return { ...version, [`${MERGE_ENTRY} /files`]: codeHashOf(hashes.join()) };
}
