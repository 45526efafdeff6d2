import { summarize } from '../../lib/codec/summary.js';
import { encodeThrown } from '../../lib/codec/thrown.js';
import type { Callable } from '../../lib/protocol/callable.js';
import { ADD_PREFIX } from '../../lib/protocol/code-version.js';
import type { AnyFunction } from '../../lib/protocol/definition.js';
import type {
  CodeVersion,
  ConfigureCommand,
  FoldSpec,
  OpenCommand,
  TaskFault,
} from '../../lib/protocol/messages.js';
import { keepingEnvironment } from '../environment.js';
import { LoadError } from './load-error.js';
import { markLoading } from './loaded-scripts.js';
import { loadModuleAction, type ModuleAction } from './module-action.js';
import type { Diagnosis } from './plain-function.js';

/** An action, loaded and set up, with the values that its tasks have in common. */
export interface LoadedAction extends Callable {
  /** What fails every task, if `shared` cannot be decoded. */
  readonly sharedFault?: TaskFault;
  readonly exportName?: string | undefined;
  readonly version?: number | undefined;
  readonly code?: CodeVersion | undefined;
  readonly teardown?: (() => unknown) | undefined;
  readonly diagnose?: (error: unknown) => Diagnosis | undefined;
  readonly diagnoseAdd?: ((error: unknown) => Diagnosis | undefined) | undefined;
}

const HIDDEN_SETUP: Diagnosis = {
  isFatal: false,
  text: 'No `setup` has run. If this program is bundled, export `setup` and `teardown` from its entry.',
};

type Lifetime = Pick<LoadedAction, 'state' | 'teardown'>;

/** Single calls set up once for each module, however many of its actions they use. */
const callLifetimes = new Map<string, Lifetime>();

/** Each module that has been opened, with the mode. Only its first opening loads anything. */
const openedModules = new Set<string>();

export async function loadAction(
  command: OpenCommand,
  readShared: () => unknown,
  settings: ConfigureCommand,
): Promise<LoadedAction> {
  const { formats, reportsVersion } = command;
  let action = await markFirstLoad(command, () => loadAndSetUp(command, readShared, settings));
  if (reportsVersion)
    action = { ...action, code: (await import('./code-version.js')).loadedVersionOf(command) };
  if (command.fold) action = await withFold(action, command, command.fold, settings);
  return formats
    ? (await import('../../lib/formats/formatted-action.js')).withFormats(action, formats)
    : action;
}

/** Loads `add` as an action is loaded, but without a `setup`. Its files count towards the version. */
async function withFold(
  action: LoadedAction,
  command: OpenCommand,
  { add, initial, spansRanges }: FoldSpec,
  settings: ConfigureCommand,
): Promise<LoadedAction> {
  const own = { ...command, action: add, exportName: undefined };
  let loaded: Pick<LoadedAction, 'diagnose' | 'takeWarning'> & { call: unknown };
  try {
    loaded =
      add.kind === 'text'
        ? (await import('./plain-function.js')).compile(add.text, command.callers[0])
        : {
            call: (
              await markFirstLoad(own, () => keepingEnvironment(() => loadModuleAction(own, add, settings)))
            ).run,
          };
  } catch (error) {
    if (error instanceof LoadError) error.message = `"add" cannot be loaded: ${error.message}`;
    throw error;
  }
  const version = action.code && (await import('./code-version.js')).loadedVersionOf(own);
  const entries = Object.entries(version ?? {}).map(([name, hash]) => [ADD_PREFIX + name, hash] as const);
  const code = action.code && { ...action.code, ...Object.fromEntries(entries) };
  return {
    ...action,
    code,
    fold: { add: loaded.call as AnyFunction, initial, spansRanges },
    diagnoseAdd: loaded.diagnose,
    takeWarning: () => action.takeWarning?.() ?? loaded.takeWarning?.(),
  };
}

/** Marks which scripts `load` compiles, since a later run may ask this worker which files the module depends on. */
async function markFirstLoad<T>({ action, mode }: OpenCommand, load: () => Promise<T>): Promise<T> {
  if (action.kind === 'text' || openedModules.has(`${mode} ${action.module}`)) return load();
  openedModules.add(`${mode} ${action.module}`);
  markLoading(action.module);
  return load().finally(() => markLoading(undefined));
}

async function loadAndSetUp(
  command: OpenCommand,
  readShared: () => unknown,
  settings: ConfigureCommand,
): Promise<LoadedAction> {
  const { action, mode, callers } = command;
  if (settings.typescript.preload)
    await keepingEnvironment(async () => (await import('./typescript.js')).preload(settings.typescript));
  if (action.kind === 'text') {
    const { compile } = await import('./plain-function.js');
    return { ...compile(action.text, callers[0]), ...decodeShared(readShared) };
  }

  const loaded = await keepingEnvironment(() => loadModuleAction(command, action, settings));
  const found = { exportName: loaded.name, version: loaded.version };
  if (mode === 'name') {
    const name =
      loaded.name ?? (loaded.run.name || `action ${action.kind === 'defined' && action.definition.ordinal}`);
    return { ...found, call: () => name };
  }
  // `shared` is decoded after the module has loaded, since that may register its classes.
  const decoded = decodeShared(readShared);
  const call =
    mode === 'method'
      ? (args: unknown): unknown => loaded.run.apply(loaded.owner, args as unknown[])
      : loaded.run;
  if (decoded.sharedFault) return { ...found, ...decoded, call };
  const lifetime =
    (mode !== 'run' && callLifetimes.get(action.module)) || (await setUp(loaded, decoded.shared));
  if (mode !== 'run') callLifetimes.set(action.module, lifetime);
  const lacksSetup = loaded.name === undefined && !loaded.setup && /\bstate\b/.test(String(loaded.run));
  return { ...found, ...decoded, call, ...lifetime, ...(lacksSetup && { diagnose: () => HIDDEN_SETUP }) };
}

function decodeShared(readShared: () => unknown): Pick<LoadedAction, 'shared' | 'sharedFault'> {
  try {
    return { shared: readShared() };
  } catch (error) {
    return { sharedFault: { kind: 'unclonable', what: 'shared', thrown: encodeThrown(error) } };
  }
}

async function setUp({ setup, teardown }: ModuleAction, shared: unknown): Promise<Lifetime> {
  let state: unknown;
  try {
    state = await setup?.(shared);
  } catch (cause) {
    throw new LoadError(`its setup failed: ${summarize(cause)}`, { cause });
  }
  let isTornDown = false;
  const tearDownOnce = (): unknown => {
    if (isTornDown) return undefined;
    isTornDown = true;
    return teardown?.(state);
  };
  return { state, teardown: teardown && tearDownOnce };
}
