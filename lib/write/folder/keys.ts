import { MAX_KEYS, MAX_NAME_BYTES, percentEscape } from '../../formats/partition-key.js';
import type { TagReader } from '../../formats/tagged-text.js';

/** The records that share their values of `by`. */
export interface Partition {
  /** Its place among the keys, in the order of their first records. */
  readonly number: number;
  readonly key: Buffer;
  /** The path of its folder. That is its key, unless a disk could take that for another. */
  readonly folder: string;
  /** The next one whose key has the same hash. */
  readonly next: Partition | undefined;
}

/** The keys of a partitioned output. */
export class PartitionKeys {
  #count = 0;
  readonly #byHash = new Map<number, Partition>();
  /** The folder for each key and each beginning of one, and those folders as a disk that ignores case sees them. */
  readonly #folders = new Map<string, string>();
  readonly #taken = new Set<string>();

  /** For the reader's current piece. Throws if that is one key too many. */
  partitionOf(reader: TagReader): Partition {
    const { bytes, keyStart, hash } = reader;
    const length = reader.textStart - 1 - keyStart;
    const first = this.#byHash.get(hash);
    for (let each = first; each; each = each.next) {
      const { key } = each;
      let same = 0;
      if (key.length !== length) continue;
      while (same < length && key[same] === bytes[keyStart + same]) same++;
      if (same === length) return each;
    }
    const { key } = reader;
    if (this.#count === MAX_KEYS) {
      const remedy = 'Choose a coarser field for "by", such as a month in the place of a day';
      throw new RangeError(
        `its records have more than ${MAX_KEYS} different keys, such as ${key}. ${remedy}.`,
      );
    }
    const partition = {
      number: this.#count,
      key: Buffer.from(key),
      folder: this.#folderOf(key),
      next: first,
    };
    this.#count++;
    this.#byHash.set(hash, partition);
    return partition;
  }

  /** Of two values that differ only in case or in how their accents are composed, the later has its letters escaped. */
  #folderOf(key: string): string {
    const known = this.#folders.get(key);
    if (known !== undefined || key === '') return known ?? '';
    const slash = key.lastIndexOf('/');
    const parent = slash < 0 ? '' : `${this.#folderOf(key.slice(0, slash))}/`;
    let name = key.slice(slash + 1);
    if (this.#taken.has(foldCase(parent + name)))
      name = name.replace(/(?<==).*/s, (value) =>
        value.replace(/%..|[^\d_-]/gsu, (sign) => (sign.startsWith('%') ? sign : percentEscape(sign))),
      );
    if (Buffer.byteLength(name) > MAX_NAME_BYTES)
      throw new RangeError(
        `${key} differs from another key only in case, and is too long to be escaped. Give both one spelling.`,
      );
    this.#taken.add(foldCase(parent + name));
    this.#folders.set(key, parent + name);
    return parent + name;
  }
}

export function foldCase(path: string): string {
  if (/^[ -~]*$/.test(path)) return path.toUpperCase();
  return path.normalize('NFKD').toLowerCase().toUpperCase().normalize('NFKD');
}
