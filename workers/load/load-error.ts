/** An action that cannot be loaded, for a reason that `message` gives in full. */
export class LoadError extends Error {}

/** The module itself did not load. Node remembers that, so only a new worker can try again. */
export class ImportError extends LoadError {}

/** This worker holds an older version of the module than a new worker would load, so a new one may succeed. */
export class StaleModuleError extends Error {}
