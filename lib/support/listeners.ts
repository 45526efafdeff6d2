import { addAbortListener } from 'node:events';

/**
 * Lets any number of callbacks share one listener, since Node warns at eleven, and the listener is there only
 * while it is needed. `listen` adds it, and gives the function that removes it.
 */
export function shareListener(
  listen: (listener: () => void) => () => void,
): (callback: () => void) => () => void {
  const callbacks = new Set<() => void>();
  let stop: (() => void) | undefined;
  return (callback) => {
    if (callbacks.size === 0) stop = listen(() => callbacks.forEach((each) => each()));
    callbacks.add(callback);
    return () => {
      if (callbacks.delete(callback) && callbacks.size === 0) stop?.();
    };
  };
}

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

/** Calls back each time that the program has nothing left to do. Gives a function that stops listening. */
export const onProgramEnd = shareListener((listener) => {
  process.on('beforeExit', listener);
  return () => process.off('beforeExit', listener);
});
