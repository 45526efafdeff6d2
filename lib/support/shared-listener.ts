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
