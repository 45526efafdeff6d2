import type { Columns } from '../formats/format.js';
import type { Section } from '../formats/sections.js';
import type { OutputSpec } from './output-spec.js';

/**
 * Makes finished text of sections. Workers send those until they have heard of the output's columns, which the first
 * record gives unless the options state them. Hosts of an older release send nothing else.
 */
export class ColumnArranger {
  #columns: Columns | undefined;
  /** The names that were inferred from a record, as JSON. */
  #inferred = '';

  constructor(private readonly output: Pick<OutputSpec, 'columnsOf'>) {
    this.#columns = output.columnsOf?.(undefined);
  }

  get columns(): Columns | undefined {
    return this.#columns;
  }

  get inferred(): string {
    return this.#inferred;
  }

  adopt(names: readonly string[]): void {
    this.#columns = this.output.columnsOf?.(names);
    this.#inferred = JSON.stringify(names);
  }

  /** Takes the columns from the first record of a task. If a later record of it does not fit, it throws and forgets them. */
  inferFrom(sections: readonly Section[]): void {
    this.adopt(JSON.parse(sections.find(({ keys }) => keys)!.keys) as string[]);
    try {
      this.arrange(sections);
    } catch (error) {
      [this.#columns, this.#inferred] = [undefined, ''];
      throw error;
    }
  }

  canArrange(sections: readonly Section[]): boolean {
    return this.#columns !== undefined || !sections.some(({ keys }) => keys);
  }

  /** Throws if a record does not fit the columns. */
  arrange(sections: readonly Section[]): Buffer[] {
    return sections.map(({ keys, text }) =>
      !keys || keys === this.#inferred ? text : this.#columns!.rearrange(keys, text),
    );
  }
}
