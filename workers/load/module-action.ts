import { realpathSync } from 'node:fs';
import { type AnyFunction, toDefinitionRef, definitionOf } from '../../lib/protocol/definition.js';
import type { ActionRef, DefinitionRef, OpenCommand, TypeScriptHint } from '../../lib/protocol/messages.js';
import { LoadError } from './load-error.js';
import { watchForRuns } from './nesting.js';

export interface ModuleAction {
  name: string;
  run: AnyFunction;
  /** The object that it is a member of. */
  owner: unknown;
  setup: AnyFunction | undefined;
  teardown: AnyFunction | undefined;
}

type Exports = Map<string, { value: AnyFunction; owner: unknown }>;

export async function loadModuleAction(
  command: OpenCommand,
  action: Exclude<ActionRef, { kind: 'source' }>,
  hint: TypeScriptHint,
): Promise<ModuleAction> {
  const loaded = await watchForRuns(command, action.module, () => load(action.module, hint));
  const exports = functionsOf(loaded);
  const name =
    action.kind === 'export' ? action.name : findDefined(exports, action.module, action.definition);
  const found = exports.get(name);
  if (!found) {
    const names = [...exports.keys()].join(', ') || 'none';
    throw new LoadError(`the module exports no function named "${name}". Its functions are: ${names}.`);
  }
  return {
    name,
    run: definitionOf(found.value)?.original ?? found.value,
    owner: found.owner,
    setup: exports.get('setup')?.value,
    teardown: exports.get('teardown')?.value,
  };
}

async function load(module: string, hint: TypeScriptHint): Promise<object> {
  if (!/^file:[^?#]*\.([cm]?ts|tsx)([?#]|$)/.test(module)) return (await import(module)) as object;
  const { importTypeScript } = await import('./typescript.js');
  return importTypeScript(module, hint);
}

function functionsOf(namespace: object): Exports {
  const exports: Exports = new Map();
  const collect = (owner: object): void => {
    for (const name of Object.keys(owner)) {
      const value: unknown = Reflect.get(owner, name);
      if (typeof value !== 'function' || name === 'module.exports' || exports.has(name)) continue;
      exports.set(name, { value: value as AnyFunction, owner });
    }
  };
  collect(namespace);
  // CommonJS keeps its exports, a compiled `default` among them, inside the default export.
  const inner: unknown = Reflect.get(namespace, 'default');
  if (Object(inner) === inner) collect(inner as object);
  return exports;
}

function findDefined(exports: Exports, module: string, wanted: DefinitionRef): string {
  for (const [name, { value }] of exports) {
    const definition = definitionOf(value);
    // What it passes on from other modules is counted there.
    if (!definition || fileOf(definition.module) !== fileOf(module)) continue;
    const { source, sameSourceCount, ordinal, total } = toDefinitionRef(definition);
    const matches = definition.sources.includes(wanted.source)
      ? source === wanted.source && sameSourceCount === wanted.sameSourceCount
      : ordinal === wanted.ordinal && total === wanted.total;
    if (matches) return name;
  }
  throw new LoadError(
    'the module does not export it. Write `export const name = defineAction(import.meta.url, ...)` ' +
      'at the top level of the module.',
  );
}

function fileOf(url: string): string {
  return url.startsWith('file:') ? realpathSync(new URL(url)) : url;
}
