const PAGE_SIZE = 256;

interface Page<T> {
  readonly number: number;
  readonly items: (T | undefined)[];
  count: number;
}

/** A map whose keys are whole numbers that lie close together. It costs a fraction of a `Map` for each item. */
export class SparseList<T> {
  readonly #pages = new Map<number, Page<T>>();
  #recent: Page<T> | undefined;

  get(place: number): T | undefined {
    return this.#pageOf(place)?.items[place % PAGE_SIZE];
  }

  /** The place must be free, and `item` must not be `undefined`. */
  set(place: number, item: T): void {
    let page = this.#pageOf(place);
    if (!page) {
      page = { number: Math.floor(place / PAGE_SIZE), items: new Array<T>(PAGE_SIZE), count: 0 };
      this.#pages.set(page.number, page);
    }
    page.items[place % PAGE_SIZE] = item;
    page.count++;
  }

  /** Removes the item, and gives it. */
  take(place: number): T | undefined {
    const page = this.#pageOf(place);
    const item = page?.items[place % PAGE_SIZE];
    if (!page || item === undefined) return undefined;
    page.items[place % PAGE_SIZE] = undefined;
    if (--page.count === 0 && this.#pages.delete(page.number)) this.#recent = undefined;
    return item;
  }

  #pageOf(place: number): Page<T> | undefined {
    const number = Math.floor(place / PAGE_SIZE);
    return this.#recent?.number === number ? this.#recent : (this.#recent = this.#pages.get(number));
  }
}
