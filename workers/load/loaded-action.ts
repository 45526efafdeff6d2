import { readValue } from '../../lib/codec/read-value.js';
import { summarize } from '../../lib/codec/thrown.js';
import type { Context } from '../../lib/protocol/context.js';
import type { AnyFunction } from '../../lib/protocol/definition.js';
import type { OpenCommand, TypeScriptHint } from '../../lib/protocol/messages.js';
import { toPlainContext } from '../task-context.js';
import { LoadError } from './load-error.js';
import { loadModuleAction, type ModuleAction } from './module-action.js';
import type { Diagnosis } from './source-action.js';

/** An action, loaded and set up, with the values that its tasks have in common. */
export interface LoadedAction {
  readonly shared?: unknown;
  readonly state?: unknown;
  readonly call: (task: unknown, context: Context) => unknown;
  readonly teardown?: (() => unknown) | undefined;
  readonly diagnose?: (error: unknown) => Diagnosis | undefined;
}

type Lifetime = Pick<LoadedAction, 'state' | 'teardown'>;

/** Single calls set up once for each module, however many of its actions they use. */
const callLifetimes = new Map<string, Lifetime>();

export async function loadAction(
  command: OpenCommand,
  payload: Buffer,
  hint: TypeScriptHint,
): Promise<LoadedAction> {
  const { action, mode, callers } = command;
  const shared = readValue(payload);
  if (action.kind === 'source') {
    const { compile, diagnose } = await import('./source-action.js');
    const call = withContext(compile(action.source, callers[0]));
    return { shared, call, diagnose: (error) => diagnose(action.source, error) };
  }

  const loaded = await loadModuleAction(command, action, hint);
  if (mode === 'name') return { call: () => loaded.name };
  if (mode === 'run') return { shared, call: withContext(loaded.run), ...(await setUp(loaded, shared)) };
  const lifetime = callLifetimes.get(action.module) ?? (await setUp(loaded, shared));
  callLifetimes.set(action.module, lifetime);
  if (mode === 'call') return { call: withContext(loaded.run), ...lifetime };
  return { call: (args) => loaded.run.apply(loaded.owner, args as unknown[]), ...lifetime };
}

function withContext(run: AnyFunction): LoadedAction['call'] {
  return run.length === 1 ? run : (task, context): unknown => run(task, toPlainContext(context));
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
