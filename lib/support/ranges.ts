/** Sorted ranges that neither touch nor overlap, as a flat list: first, last, first, last, and so on. */
export type Ranges = readonly number[];

/** A sequence set before `*` is known. `n:*` is a range that ends at `Infinity`. */
export interface Sequence {
  ranges: Ranges;
  /** Whether `*` is a member on its own. */
  hasLast: boolean;
}

export function* pairsOf(ranges: Ranges): Generator<[first: number, last: number]> {
  for (let i = 0; i < ranges.length; i += 2) yield [ranges[i] ?? 0, ranges[i + 1] ?? 0];
}

/** Appends a range that begins no earlier than the last one does. */
export function extend(ranges: number[], first: number, last: number): void {
  const end = ranges.at(-1) ?? -2;
  if (first > end + 1) ranges.push(first, last);
  else if (last > end) ranges[ranges.length - 1] = last;
}

export function unite(a: Ranges, b: Ranges): Ranges {
  const united: number[] = [];
  for (let i = 0, j = 0; i < a.length || j < b.length;) {
    if ((a[i] ?? Infinity) <= (b[j] ?? Infinity)) extend(united, a[i++] ?? 0, a[i++] ?? 0);
    else extend(united, b[j++] ?? 0, b[j++] ?? 0);
  }
  return united;
}

/** The least member that is not below `index`, or `Infinity`. */
export function nextMember(ranges: Ranges, index: number): number {
  let [low, high] = [0, ranges.length / 2];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((ranges[2 * middle + 1] ?? 0) < index) low = middle + 1;
    else high = middle;
  }
  return Math.max(index, ranges[2 * low] ?? Infinity);
}

/** How many members lie below `limit`. */
export function countMembers(ranges: Ranges, limit = Infinity): number {
  let count = 0;
  for (const [first, last] of pairsOf(ranges)) count += Math.max(0, Math.min(last + 1, limit) - first);
  return count;
}

export function formatSequence({ ranges, hasLast }: Sequence): string {
  const parts = Array.from(pairsOf(ranges), ([first, last]) =>
    first === last ? `${first}` : `${first}:${last === Infinity ? '*' : last}`,
  );
  return (hasLast ? [...parts, '*'] : parts).join(',');
}

export function parseSequence(text: string): Sequence {
  const token = /\s*(\d+|\S|$)/y;
  const next = (): string => token.exec(text)?.[1] ?? '';
  const refuse = (found: string, expected: string): never => {
    const place = `${found ? `"${found}"` : 'the end'} at position ${token.lastIndex - found.length}`;
    throw new SyntaxError(
      `Cannot read the index set: expected ${expected}, but found ${place}. Write it like "2,4:7,12:*".`,
    );
  };
  const nextIndex = (): number => {
    const found = next();
    if (found === '*') return Infinity;
    if (!/^\d/.test(found)) return refuse(found, 'an index or "*"');
    return Number.isSafeInteger(Number(found)) ? Number(found) : refuse(found, 'an index below 2^53');
  };

  const pairs: [number, number][] = [];
  for (let separator = text.trim() && ','; separator;) {
    const from = nextIndex();
    let to = from;
    separator = next();
    if (separator === ':') [to, separator] = [nextIndex(), next()];
    if (separator && separator !== ',') refuse(separator, '","');
    pairs.push([Math.min(from, to), Math.max(from, to)]);
  }
  const ranges: number[] = [];
  const bounded = pairs.filter(([first]) => first !== Infinity).sort(([a], [b]) => a - b);
  for (const [first, last] of bounded) extend(ranges, first, last);
  return { ranges, hasLast: bounded.length < pairs.length };
}

export function* members(ranges: Ranges): Generator<number> {
  for (const [first, last] of pairsOf(ranges)) for (let index = first; index <= last; index++) yield index;
}
