import type { Definition } from './messages.js';

// Registered symbols, since a process can hold several copies of the library:
// the one that forked it, and the one that the action imports.

export const ACTION_MARK: unique symbol = Symbol.for('fork-reactor.action');

/** On a worker's `globalThis`: a function that throws if the action's module itself is starting a run. */
export const NESTING_CHECK: unique symbol = Symbol.for('fork-reactor.nesting-check');

export const WORKER_FILE = 'fork-reactor-worker.js';

export type AnyFunction = (...args: unknown[]) => unknown;

/** What `defineAction` attaches to an action. */
export interface ActionMark {
  readonly module: string;
  readonly original: AnyFunction;
  /** The source of each action that the module has defined, and this one's place among them. */
  readonly sources: readonly string[];
  readonly ordinal: number;
}

export function markOf(value: unknown): ActionMark | undefined {
  return typeof value === 'function' ? (value as { [ACTION_MARK]?: ActionMark })[ACTION_MARK] : undefined;
}

export function definitionOf({ sources, ordinal }: ActionMark): Definition {
  const source = sources[ordinal] ?? '';
  const twin = sources.slice(0, ordinal).filter((other) => other === source).length;
  return { source, twin, ordinal, total: sources.length };
}
