/** A `Map` takes no more than 2^24 entries, so a value with more objects needs several. */
const PAGE_SIZE = 2 ** 23;

/** Numbers the objects of a value in the order in which they are met, so that a second meeting is a reference. */
export class ObjectIds {
  readonly #pages: Map<object, number>[] = [];
  #count = 0;

  /** Gives nothing for an object that has not been added. */
  idOf(object: object): number | undefined {
    for (const page of this.#pages) {
      const id = page.get(object);
      if (id !== undefined) return id;
    }
    return undefined;
  }

  add(object: object): void {
    if (this.#count % PAGE_SIZE === 0) this.#pages.push(new Map());
    this.#pages.at(-1)!.set(object, this.#count++);
  }
}
