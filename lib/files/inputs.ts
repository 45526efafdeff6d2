import { resolve } from 'node:path';
import { Input } from './input.js';
import { Listing } from './listing.js';
import type { PathOrStream } from './options.js';

/** All that a description reads. Folders and patterns are listed once, so files that appear later are not read. */
export class Inputs {
  readonly #given: { input: Input; mayBePattern: boolean }[];
  readonly #listings: [name: string, Listing][] = [];
  #listed: { inputs: Input[]; error?: Error } | undefined;

  constructor(locations: readonly PathOrStream[]) {
    this.#given = locations.map((where) => ({
      input: new Input(where),
      mayBePattern: typeof where === 'string' && !where.startsWith('file:'),
    }));
  }

  get paths(): string[] {
    return this.#list().inputs.flatMap(({ path }) => path ?? []);
  }

  /** The folder or pattern that has this file, or would have it once it exists. */
  finderOf(path: string): string | undefined {
    this.#list();
    return this.#listings.find(([, listing]) => listing.covers(resolve(path)))?.[0];
  }

  /** All are checked before any task runs, so that a mistake in the last path does not show only after hours. */
  check(): readonly Input[] {
    const { inputs, error } = this.#list();
    if (error) throw error;
    for (const input of inputs) input.check();
    return inputs;
  }

  async close(): Promise<void> {
    for (const input of this.#listed?.inputs ?? this.#given.map(({ input }) => input))
      if (input.isOpen) await input.close();
  }

  #list(): { inputs: Input[]; error?: Error } {
    if (this.#listed) return this.#listed;
    const inputs: Input[] = [];
    for (const { input, mayBePattern } of this.#given) {
      try {
        const listing =
          input.path === undefined ? undefined : Listing.of(input.name, input.path, mayBePattern);
        if (listing) this.#listings.push([input.name, listing]);
        // A name in a folder is a path, even if it begins with "file:".
        for (const name of listing?.list() ?? []) inputs.push(new Input(resolve(name), name));
        if (!listing) inputs.push(input);
      } catch (error) {
        return (this.#listed = { inputs, error: input.errorFor(error, undefined) });
      }
    }
    return (this.#listed = { inputs });
  }
}
