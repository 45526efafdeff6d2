import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { orUndefined } from '../../lib/codec/or-undefined.js';
import { summarize } from '../../lib/codec/summary.js';
import type { Callable } from '../../lib/protocol/callable.js';
import type { AnyFunction } from '../../lib/protocol/definition.js';
import type { Warning } from '../../lib/protocol/messages.js';
import { evaluatorFor } from '../node-internals.js';
import { isPlainNode } from '../process.js';
import { helpersFor, rewriterOf } from './injected-helpers.js';
import { LoadError } from './load-error.js';
import { OuterNames, wordsIn } from './outer-names.js';

export interface Diagnosis {
  text: string;
  /** Whether the action itself is at fault, and not just this task. */
  isFatal: boolean;
}

interface PlainFunction extends Callable {
  diagnose: (error: unknown) => Diagnosis | undefined;
}

const REMEDY =
  'A plain function reaches the worker as text, without its imports and outer variables. ' +
  'Export it from a module, wrapped in defineAction(import.meta.url, ...).';

/** Imports often have the names of these globals. The function then gets the global, and fails with a `TypeError`. */
const LOOKALIKES =
  /(?<![.\w$])(crypto|setTimeout|setInterval|setImmediate|performance|fetch|navigator|Blob|File|WebSocket)\b/;

/** Evaluates a function's text so that `import()` and `require()` in it start from `caller`. */
export function compile(text: string, caller = resolve('action.js')): PlainFunction {
  const evaluate = evaluatorFor(caller) as (
    code: string,
  ) => (scope: unknown) => (...helpers: unknown[]) => AnyFunction;
  const { padding, url } = locate(text, caller);
  const outer = /\b(catch|allSettled|finally)\b/.test(text) ? new OuterNames(text) : undefined;
  const helpers = { ...outer?.constants, require: createRequire(caller), ...helpersFor(text, evaluate) };

  let cause: unknown;
  for (const mode of ['"use strict";', '']) {
    // The text of a method is no expression.
    for (const expression of [`(${padding}${text})`, `Object.values({${padding}${text}})[0]`]) {
      try {
        const maker = `(${Object.keys(helpers).join()}) => { ${mode} return ${expression}\n}`;
        const code = `(__scope) => { ${outer ? 'with (__scope)' : ''} return ${maker} }\n//# sourceURL=${url}`;
        return {
          call: evaluate(code)(outer?.scope)(...Object.values(helpers)),
          diagnose: (error) => diagnose(text, url, error),
          takeWarning: outer && (() => takeWarning(outer)),
        };
      } catch (error) {
        cause ??= error;
      }
    }
  }
  throw new LoadError(`its text does not stand alone (${summarize(cause)}). ${REMEDY}`, { cause });
}

function takeWarning(outer: OuterNames): Warning | undefined {
  const name = outer.takeMissing();
  if (name === undefined) return undefined;
  const message = `The action uses "${name}", which is not defined in the worker, and has caught the error itself. ${REMEDY}`;
  return { cause: `outer ${name}`, message };
}

/** Lets stacks name the true file and line, where the caller's file holds the text. */
function locate(text: string, caller: string): { padding: string; url: string } {
  // Code from `node -e` has no file.
  const file = orUndefined(() => readFileSync(caller, 'utf8')) ?? '';
  const offset = file.indexOf(text);
  if (offset < 0) return { padding: '', url: 'fork-reactor:action' };
  return { padding: file.slice(0, offset).replace(/[^\n]/g, ' '), url: pathToFileURL(caller).href };
}

/** Whether the function's own code looked the name up, and not code that it evaluated or called. */
function usesName(text: string, url: string, name: string, stack = ''): boolean {
  const topFrame = /^ +at .*/m.exec(stack)?.[0];
  const isInText = wordsIn(text).has(name);
  const isThrownByHand = /new ReferenceError/.test(text);
  // Bun and Deno name no `sourceURL`.
  const isOwnFrame =
    topFrame === undefined || !isPlainNode || (topFrame.includes(url) && !topFrame.includes('eval at '));
  return isInText && isOwnFrame && !isThrownByHand;
}

function diagnose(text: string, url: string, error: unknown): Diagnosis | undefined {
  const missing = error instanceof ReferenceError && /^(\S+) is not defined/.exec(error.message)?.[1];
  if (missing && usesName(text, url, missing, error.stack)) {
    const tool = rewriterOf(missing);
    const origin = tool ? `${tool} has put into it, and which is not defined` : 'is not defined';
    return { isFatal: true, text: `it uses "${missing}", which ${origin} in the worker. ${REMEDY}` };
  }
  if (missing)
    return {
      isFatal: false,
      text: `If "${missing}" is an outer variable, the worker does not have it. ${REMEDY}`,
    };
  const name =
    error instanceof TypeError && !text.includes('new TypeError') ? LOOKALIKES.exec(text)?.[1] : undefined;
  if (!name) return undefined;
  return {
    isFatal: false,
    text: `If "${name}" is an import, the worker used the global of that name. ${REMEDY}`,
  };
}
