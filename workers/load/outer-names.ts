// A function that catches errors would hide that an outer variable is missing, and go on to a wrong result.

/** These globals are passed to the function as constants, since looking a name up through `with` is slow. */
const CONSTANT_GLOBAL = /^([A-Z]\w*|undefined|parseInt|parseFloat|isNaN|isFinite)$/;

export function wordsIn(text: string): Set<string> {
  return new Set(text.split(/[^\p{ID_Continue}$]+/u));
}

/** Watches the names that a function looks up outside itself. It changes none of them. */
export class OuterNames {
  #missing: string | undefined;
  readonly constants: Record<string, unknown>;
  /** For a `with` statement around the function. */
  readonly scope: object;

  constructor(text: string) {
    const words = wordsIn(text);
    const known = [...words].filter((word) => CONSTANT_GLOBAL.test(word) && Object.hasOwn(globalThis, word));
    this.constants = Object.fromEntries(known.map((name) => [name, Reflect.get(globalThis, name)]));
    // Asking whether a name exists is no mistake.
    for (const [, name = ''] of text.matchAll(/\btypeof[\s(]+([\w$]+)/g)) words.delete(name);
    const has = (_target: object, name: string): boolean => {
      if (this.#missing === undefined && !(name in globalThis) && words.delete(name)) this.#missing = name;
      return false;
    };
    this.scope = new Proxy({}, { has });
  }

  /** A name that was looked up and does not exist here. Each is given once. */
  takeMissing(): string | undefined {
    const name = this.#missing;
    this.#missing = undefined;
    return name;
  }
}
