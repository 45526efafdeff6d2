import { summarize } from '../../lib/codec/summary.js';
import { type AnyFunction, definitionOf, versionOf } from '../../lib/protocol/definition.js';
import { describeMissingExport, functionsOf } from '../../lib/protocol/exports.js';
import type {
  ActionRef,
  ConfigureCommand,
  OpenCommand,
  TypeScriptHint,
} from '../../lib/protocol/messages.js';
import { candidatesIn, findDefined, isCaller } from './find-defined.js';
import { ImportError, LoadError, StaleModuleError } from './load-error.js';
import { watchForRuns } from './nesting.js';

export interface ModuleAction {
  /** Nothing for a defined action that is not exported. */
  name: string | undefined;
  run: AnyFunction;
  /** The object that it is a member of. */
  owner: unknown;
  setup: AnyFunction | undefined;
  teardown: AnyFunction | undefined;
  /** Of the module's file, as this worker loaded it. */
  version: number | undefined;
}

type ModuleRef = Exclude<ActionRef, { kind: 'text' }>;

const BAKED_PATH =
  'If this program is bundled, the bundler has put the path of an original file in the place of import.meta.url. ' +
  'Have it leave that alone: in webpack, set `module.parser.javascript.importMeta: false` and `output.module: true`, ' +
  'or pass __filename with CommonJS output.';

/** The version of each module's file when this worker first loaded it. */
const loadedVersions = new Map<string, number | undefined>();

export async function loadModuleAction(
  command: OpenCommand,
  action: ModuleRef,
  { typescript, isBundled }: ConfigureCommand,
): Promise<ModuleAction> {
  const { module } = action;
  const [wasLoaded, onDisk] = [loadedVersions.has(module), versionOf(module)];
  const mayBeBaked =
    action.kind === 'defined' &&
    !isCaller(command, module) &&
    (isBundled || action.definition.version === undefined);
  const explain = (reason: string): string =>
    mayBeBaked && module.startsWith('file:') ? `${reason}\n${BAKED_PATH}` : reason;

  const namespace = await watchForRuns(command, module, () => load(module, typescript)).catch(
    (error: unknown) => {
      const cause = error instanceof LoadError ? error.cause : error;
      throw new ImportError(explain(error instanceof LoadError ? error.message : summarize(error)), {
        cause,
      });
    },
  );
  if (!wasLoaded) loadedVersions.set(module, onDisk);
  const exports = functionsOf(namespace);
  const hooks = { setup: exports.get('setup')?.value, teardown: exports.get('teardown')?.value };
  const isStale = loadedVersions.get(module) !== onDisk;

  if (action.kind === 'export') {
    const { name } = action;
    const found = exports.get(name);
    if (!found && isStale) throw new StaleModuleError();
    if (!found) throw new LoadError(describeMissingExport(exports, name));
    const run = definitionOf(found.value)?.original ?? found.value;
    return { name, run, owner: found.owner, version: loadedVersions.get(module), ...hooks };
  }

  if (isStale && action.definition.version === onDisk) throw new StaleModuleError();
  try {
    const { name, definition } = findDefined(candidatesIn(module, exports), {
      ...action.definition,
      exportName: command.exportName,
      mayBeUnexported: isBundled || isCaller(command, module),
      isBundled,
    });
    return { name, run: definition.original, owner: undefined, version: definition.file?.version, ...hooks };
  } catch (error) {
    throw error instanceof LoadError ? new LoadError(explain(error.message)) : error;
  }
}

async function load(module: string, hint: TypeScriptHint): Promise<object> {
  if (!/^file:[^?#]*\.([cm]?ts|tsx)([?#]|$)/.test(module)) return (await import(module)) as object;
  const { importTypeScript } = await import('./typescript.js');
  return importTypeScript(module, hint);
}
