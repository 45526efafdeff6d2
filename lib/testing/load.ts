import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { orUndefined } from '../codec/or-undefined.js';
import { readValue } from '../codec/read-value.js';
import { summarize } from '../codec/summary.js';
import { ActionLoadError } from '../errors.js';
import type { RunSpec } from '../executor/executor.js';
import { DEFAULT_START_TIMEOUT_MS } from '../executor/options.js';
import { type AnyFunction, definitionOf, toDefinitionRef } from '../protocol/definition.js';
import { describeMissingExport, type Exports, functionsOf } from '../protocol/exports.js';
import { systemClock } from '../support/clock.js';
import { requireHere } from '../support/paths.js';

/** The build puts the `require` here that this file is loaded with. Under Jest that is Jest's own. */
declare const BUILT_REQUIRE: ((id: string) => object) | undefined;

/** A module that started the run with a top-level `await` cannot be imported until the run is over. */
const CALLER_IMPORT_MS = 3000;

export type WantedAction = Pick<RunSpec, 'action' | 'fn' | 'callers'>;

export interface FoundAction {
  readonly run: AnyFunction;
  readonly setup?: AnyFunction | undefined;
  readonly teardown?: AnyFunction | undefined;
}

export interface SetUpAction {
  readonly shared: unknown;
  readonly state: unknown;
  teardown(): unknown;
}

/** The function itself where one was given. Its module is looked at only if it may have `setup` or `teardown`. */
export async function findAction(wanted: WantedAction): Promise<FoundAction> {
  const { action, fn } = wanted;
  if (action.kind === 'text') return { run: fn! };
  const text = fn && orUndefined(() => readFileSync(new URL(action.module), 'utf8'));
  if (fn && text !== undefined && !/\b(setup|teardown)\b|export \*/.test(text)) return { run: fn };
  const exports = await exportsOf(action.module, wanted.callers);
  const run = action.kind === 'export' ? exports.get(action.name)?.value : fn;
  if (!run) throw loadError(describeMissingExport(exports, action.kind === 'export' ? action.name : ''));
  return { run, setup: exports.get('setup')?.value, teardown: exports.get('teardown')?.value };
}

export async function exportNameOf({ action, fn, callers }: WantedAction): Promise<string> {
  if (action.kind !== 'defined') return action.name;
  const isWanted = (value: unknown): boolean => {
    const definition = definitionOf(value);
    return (
      value === fn ||
      (definition?.module === action.module &&
        toDefinitionRef(definition).ordinal === action.definition.ordinal)
    );
  };
  const [name] =
    [...(await exportsOf(action.module, callers))].find(([, { value }]) => isWanted(value)) ?? [];
  return name ?? (fn?.name || `action ${action.definition.ordinal}`);
}

export async function setUp({ setup, teardown }: FoundAction, encodedShared: Buffer): Promise<SetUpAction> {
  try {
    const shared = readValue(encodedShared);
    const state = await setup?.(shared);
    return { shared, state, teardown: () => teardown?.(state) };
  } catch (cause) {
    throw loadError(`its setup failed: ${summarize(cause)}`, cause);
  }
}

function loadError(reason: string, cause?: unknown): ActionLoadError {
  return new ActionLoadError(`Cannot use the action: ${reason}`, cause === undefined ? {} : { cause });
}

async function exportsOf(url: string, callers: string[]): Promise<Exports> {
  const path = url.startsWith('file:') ? fileURLToPath(url) : undefined;
  const isCaller = callers.includes(path ?? '');
  let cancel: (() => void) | undefined;
  const late = new Promise<never>((_resolve, reject) => {
    const reason = isCaller
      ? 'it is waiting for this very run. Move the action to a module of its own'
      : 'it took too long';
    cancel = systemClock.after(isCaller ? CALLER_IMPORT_MS : DEFAULT_START_TIMEOUT_MS, () =>
      reject(new Error(reason)),
    );
  });
  try {
    return functionsOf(await Promise.race([importAsTestsDo(url, path), late]));
  } catch (cause) {
    throw loadError(`its module did not load: ${summarize(cause)}`, cause);
  } finally {
    cancel?.();
  }
}

/** Through the test runner's own loader, so that it is the instance that the test has, with its mocks. */
async function importAsTestsDo(url: string, path: string | undefined): Promise<object> {
  if (path && process.env.JEST_WORKER_ID && BUILT_REQUIRE) {
    try {
      return { default: BUILT_REQUIRE(path) };
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_REQUIRE_ESM') throw error;
    }
  }
  if (path && process.env.VITEST) {
    const vitest = (await importNatively('vitest').catch(() => undefined)) as
      { vi: { importActual(path: string): Promise<object> } } | undefined;
    if (vitest) return vitest.vi.importActual(path);
  }
  const cached = path && requireHere.cache[path];
  return cached ? { default: cached.exports as unknown } : importNatively(url);
}

function importNatively(specifier: string): Promise<object> {
  return import(/* webpackIgnore: true */ specifier) as Promise<object>;
}
