import type { DefinitionRef } from './messages.js';

// Registered symbols, since a process can hold several copies of the library:
// the one that forked it, and the one that the action imports.

export const DEFINITION: unique symbol = Symbol.for('fork-reactor.action');

/** On a worker's `globalThis`: a function that throws if the action's module itself is starting a run. */
export const NESTING_CHECK: unique symbol = Symbol.for('fork-reactor.nesting-check');

export const WORKER_FILE = 'fork-reactor-worker.js';

export type AnyFunction = (...args: unknown[]) => unknown;

/** What `defineAction` attaches to an action. */
export interface ActionDefinition {
  readonly module: string;
  readonly original: AnyFunction;
  /** The source of each action that the module has defined, and this one's place among them. */
  readonly sources: readonly string[];
  readonly ordinal: number;
}

export function definitionOf(value: unknown): ActionDefinition | undefined {
  return typeof value === 'function' ? (value as { [DEFINITION]?: ActionDefinition })[DEFINITION] : undefined;
}

export function toDefinitionRef({ sources, ordinal }: ActionDefinition): DefinitionRef {
  const source = sources[ordinal] ?? '';
  const sameSourceCount = sources.slice(0, ordinal).filter((other) => other === source).length;
  return { source, sameSourceCount, ordinal, total: sources.length };
}
