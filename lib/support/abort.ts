import { addAbortListener } from 'node:events';

const watched = new WeakMap<AbortSignal, { callbacks: Set<() => void>; listener: Disposable }>();

/** Listens with one listener for each signal, since Node warns at eleven. Gives a function that stops it. */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  let entry = watched.get(signal);
  if (!entry) {
    const callbacks = new Set<() => void>();
    const listener = addAbortListener(signal, () => callbacks.forEach((each) => each()));
    watched.set(signal, (entry = { callbacks, listener }));
  }
  const { callbacks, listener } = entry;
  callbacks.add(callback);
  return () => {
    if (!callbacks.delete(callback) || callbacks.size > 0) return;
    watched.delete(signal);
    listener[Symbol.dispose]();
  };
}
