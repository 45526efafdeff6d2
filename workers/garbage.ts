import { orUndefined } from '../lib/codec/or-undefined.js';
import { isPlainNode } from './process.js';

let collector: (() => void) | undefined;

/** The function that runs a full collection at once, if this runtime has one. The action does not get to see it. */
export function garbageCollector(): (() => void) | undefined {
  return (collector ??= isPlainNode ? orUndefined(exposeCollector) : undefined);
}

function exposeCollector(): (() => void) | undefined {
  const { setFlagsFromString } = process.getBuiltinModule('node:v8');
  const { runInNewContext } = process.getBuiltinModule('node:vm');
  const find = (): (() => void) | undefined => runInNewContext('globalThis.gc') as (() => void) | undefined;
  if (globalThis.gc) return find();
  // The flag acts on contexts that are made while it is set. Left on, it would make V8 refuse cached code.
  setFlagsFromString('--expose-gc');
  try {
    return find();
  } finally {
    setFlagsFromString('--no-expose-gc');
  }
}
