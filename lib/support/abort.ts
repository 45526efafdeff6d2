import { addAbortListener } from 'node:events';
import { shareListener } from './shared-listener.js';

const watched = new WeakMap<AbortSignal, ReturnType<typeof shareListener>>();

/** Gives a function that stops listening. */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  const add =
    watched.get(signal) ??
    shareListener((listener) => {
      const added = addAbortListener(signal, listener);
      return () => added[Symbol.dispose]();
    });
  watched.set(signal, add);
  return add(callback);
}
