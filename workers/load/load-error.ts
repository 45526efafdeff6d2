/** An action that cannot be loaded, for a reason that `message` gives in full. */
export class LoadError extends Error {}
