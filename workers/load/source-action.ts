import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { summarize } from '../../lib/codec/thrown.js';
import type { AnyFunction } from '../../lib/protocol/definition.js';
import { evaluatorFor } from '../node-internals.js';
import { LoadError } from './load-error.js';

export interface Diagnosis {
  text: string;
  /** Whether the action itself is at fault, and not just this task. */
  isFatal: boolean;
}

const REMEDY =
  'A plain function reaches the worker as source text, without its imports and outer variables. ' +
  'Export it from a module, wrapped in defineAction(import.meta.url, ...).';

/** Globals whose names are often given to imports. */
const LOOKALIKES =
  /(?<![.\w$])(crypto|setTimeout|setInterval|setImmediate|performance|fetch|navigator|Blob|File|WebSocket)\b/;

// tsx wraps inner functions in a call to this.
const keepName = (target: object, value: string): object =>
  Object.defineProperty(target, 'name', { value, configurable: true });

/** Evaluates a function's source so that `import()` and `require()` in it start from `caller`. */
export function compile(source: string, caller = resolve('action.js')): AnyFunction {
  const evaluate = evaluatorFor(caller) as (code: string) => (...helpers: unknown[]) => AnyFunction;
  const { padding, url } = locate(source, caller);

  let cause: unknown;
  for (const mode of ['"use strict";', '']) {
    // The source of a method is no expression.
    for (const expression of [`(${padding}${source})`, `Object.values({${padding}${source}})[0]`]) {
      try {
        const code = `${mode}(require, __name) => ${expression}\n//# sourceURL=${url}`;
        return evaluate(code)(createRequire(caller), keepName);
      } catch (error) {
        cause ??= error;
      }
    }
  }
  throw new LoadError(`its source does not stand alone (${summarize(cause)}). ${REMEDY}`, { cause });
}

/** Lets stacks name the true file and line, where the caller's file holds the source. */
function locate(source: string, caller: string): { padding: string; url: string } {
  try {
    const text = readFileSync(caller, 'utf8');
    const offset = text.indexOf(source);
    const padding = text.slice(0, offset).replace(/[^\n]/g, ' ');
    if (offset >= 0) return { padding, url: pathToFileURL(caller).href };
  } catch {
    // Code from `node -e` has no file.
  }
  return { padding: '', url: 'fork-reactor:action' };
}

export function diagnose(source: string, error: unknown): Diagnosis | undefined {
  if (error instanceof ReferenceError) {
    const name = /^(\S+) is not defined/.exec(error.message)?.[1];
    if (name)
      return { isFatal: true, text: `it uses "${name}", which is not defined in the worker. ${REMEDY}` };
  }
  const name = error instanceof TypeError ? LOOKALIKES.exec(source)?.[1] : undefined;
  if (!name) return undefined;
  return {
    isFatal: false,
    text: `If "${name}" is an import, the worker used the global of that name. ${REMEDY}`,
  };
}
