/** A `Set` or a `Map` takes no more than 2^24 entries. */
const PAGE_SIZE = 2 ** 23;

/**
 * Numbers the objects of a value in the order in which they are met, so that a second meeting is a reference.
 * Most values have no second meeting, and for those a set, with one look-up for each object, is enough.
 */
export class ObjectIds {
  #met: Set<object> | undefined = new Set<object>();
  readonly #pages: Map<object, number>[] = [];

  has(object: object): boolean {
    return this.#met?.has(object) ?? this.#find(object) !== undefined;
  }

  /** Gives the number of an object that was met before. Another one gets the next number, and -1 is given. */
  meet(object: object): number {
    const met = this.#met;
    if (met) {
      const { size } = met;
      if (size < PAGE_SIZE && met.add(object).size > size) return -1;
      this.#met = undefined;
      for (const each of met) this.#add(each);
    }
    return this.#find(object) ?? this.#add(object);
  }

  #find(object: object): number | undefined {
    for (const page of this.#pages) {
      const id = page.get(object);
      if (id !== undefined) return id;
    }
    return undefined;
  }

  #add(object: object): -1 {
    const pages = this.#pages;
    if ((pages.at(-1)?.size ?? PAGE_SIZE) === PAGE_SIZE) pages.push(new Map());
    const page = pages[pages.length - 1]!;
    page.set(object, (pages.length - 1) * PAGE_SIZE + page.size);
    return -1;
  }
}
