import { checkValue, describeValue, type Rule } from './support/check.js';
import {
  countMembers,
  extend,
  formatSequence,
  members,
  nextMember,
  parseSequence,
  type Ranges,
  unite,
} from './support/ranges.js';

const indexRule: Rule = {
  expected: 'a whole number from 0 up',
  type: 'number',
  accepts: (value) => Number.isSafeInteger(value) && (value as number) >= 0,
};

/**
 * An immutable set of task indexes, held as merged ranges and written like `2,4:7,9,12:*`.
 * `*` is the last index. Until `withLast` says which that is, the members cannot be listed, counted or tested.
 */
export class IndexSet implements Iterable<number> {
  readonly #ranges: Ranges;
  readonly #hasLast: boolean;

  private constructor(ranges: Ranges = [], hasLast = false) {
    this.#ranges = ranges;
    this.#hasLast = hasLast && ranges.at(-1) !== Infinity;
  }

  /** Throws a `SyntaxError` that gives the position of bad text. The empty text is the empty set. */
  static parse(text: string): IndexSet {
    checkValue('text', text, { expected: 'a string', accepts: (value) => typeof value === 'string' });
    const { ranges, hasLast } = parseSequence(text);
    return new IndexSet(ranges, hasLast);
  }

  static from(indexes: Iterable<number>): IndexSet {
    if (indexes instanceof IndexSet) return indexes;
    if (typeof indexes !== 'object' || !(Symbol.iterator in Object(indexes))) {
      throw new TypeError(
        `IndexSet.from takes numbers, not ${describeValue(indexes)}. For text, use IndexSet.parse.`,
      );
    }
    const list = [...indexes];
    for (const index of list) checkValue('index', index, indexRule);
    const ranges: number[] = [];
    // Adding 0 turns -0 into 0.
    for (const index of new Float64Array(list).sort()) extend(ranges, index + 0, index + 0);
    return new IndexSet(ranges);
  }

  get size(): number {
    return countMembers(this.#known());
  }

  has(index: number): boolean {
    const ranges = this.#known();
    return Number.isInteger(index) && nextMember(ranges, index) === index;
  }

  union(other: IndexSet): IndexSet {
    checkValue('other', other, { expected: 'an IndexSet', accepts: (value) => value instanceof IndexSet });
    return new IndexSet(unite(this.#ranges, other.#ranges), this.#hasLast || other.#hasLast);
  }

  equals(other: IndexSet): boolean {
    return other instanceof IndexSet && this.toString() === other.toString();
  }

  /** The set with `last` in the place of `*`. */
  withLast(last: number): IndexSet {
    checkValue('last', last, indexRule);
    if (this.#hasLast) return new IndexSet(unite(this.#ranges, [last, last]));
    if (this.#ranges.at(-1) !== Infinity) return this;
    const first = this.#ranges.at(-2) ?? 0;
    return new IndexSet(unite(this.#ranges.slice(0, -2), [Math.min(first, last), Math.max(first, last)]));
  }

  [Symbol.iterator](): IterableIterator<number> {
    return members(this.#known());
  }

  toString(): string {
    return formatSequence({ ranges: this.#ranges, hasLast: this.#hasLast });
  }

  toJSON(): string {
    return this.toString();
  }

  [Symbol.for('nodejs.util.inspect.custom')](): string {
    return `IndexSet(${this.toString()})`;
  }

  #known(): Ranges {
    if (!this.#hasLast && this.#ranges.at(-1) !== Infinity) return this.#ranges;
    throw new TypeError(
      'The index set contains "*". Call withLast(n) first, to say which index is the last.',
    );
  }
}
