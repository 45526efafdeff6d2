/** Gives nothing if `produce` throws, as a user's getter, a proxy or a call on a missing file can. */
export function orUndefined<T>(produce: () => T): T | undefined {
  try {
    return produce();
  } catch {
    return undefined;
  }
}
