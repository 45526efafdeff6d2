import type { AnyFunction } from './definition.js';

export type Exports = Map<string, { value: AnyFunction; owner: unknown }>;

/** The functions that a loaded module exports, by name. */
export function functionsOf(namespace: object): Exports {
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

export function describeMissingExport(exports: Exports, name: string): string {
  return `the module exports no function named "${name}". Its functions are: ${[...exports.keys()].join(', ') || 'none'}.`;
}
