/** Passes the lines of the rejects on in the order of their files, although files end in any order. */
export class OrderedRejects {
  /** Of the files that have begun and are not passed on whole, in their order. */
  readonly #files = new Map<object, { lines: string; hasEnded: boolean }>();

  constructor(private readonly write: (lines: string) => void) {}

  /** Files begin in their order. */
  begin(file: object): void {
    this.#files.set(file, { lines: '', hasEnded: false });
  }

  add(file: object, lines: string, hasEnded: boolean): void {
    const own = this.#files.get(file)!;
    own.lines += lines;
    own.hasEnded = hasEnded;
    for (const [key, each] of this.#files) {
      if (each.lines) this.write(each.lines);
      each.lines = '';
      if (!each.hasEnded) return;
      this.#files.delete(key);
    }
  }

  /** All that has not been passed on. `restOf` gives the lines that a file has yet to add. */
  rest(restOf: (file: object) => string): string {
    return Array.from(this.#files, ([file, { lines }]) => lines + restOf(file)).join('');
  }
}
