import { viewOf } from '../codec/integers.js';
import type { Sums } from '../protocol/results.js';
import { type Block, endOf, startOf, type TaskRange } from '../protocol/tasks.js';

// Checkpoints store these hashes: a change here needs a new version of their format.

export type TaskHash = Pick<Sums, 'low' | 'high'>;

/** Hashes records by their indexes, their text and how that is parsed. */
export class RecordHasher {
  #block: Block | undefined;
  #view = viewOf(Buffer.alloc(0));
  #seed = 0;

  addTo(hash: TaskHash, records: TaskRange): void {
    const { block } = records;
    if (block !== this.#block) {
      if (block.bytes !== this.#block?.bytes) this.#view = viewOf(block.bytes);
      this.#seed = block.layout?.seed ?? 0;
      this.#block = block;
    }
    for (let i = 0; i < records.count; i++)
      addToHash(hash, records.index + i, this.#seed, this.#view, startOf(records, i), endOf(records, i));
  }
}

export function addToHash(
  hash: TaskHash,
  index: number,
  seed: number,
  view: DataView,
  start: number,
  end: number,
): void {
  let low = Math.imul(index + 1, 0x9e3779b1) ^ seed;
  let high = (Math.imul(end - start + 1, 0x7feb352d) + Math.floor(index / 2 ** 32)) | 0;
  // Two more rounds after the last byte spread that over both halves.
  for (let at = start; at < end + 2;) {
    const isWord = at + 4 <= end;
    const word = isWord ? view.getInt32(at, true) : at < end ? view.getUint8(at) : 0;
    at += isWord ? 4 : 1;
    low = Math.imul(low ^ word, 0x85ebca6b);
    high = Math.imul(high + word + (low >>> 13), 0xc2b2ae35);
    low ^= (low >>> 15) ^ (high >>> 7);
    high ^= high >>> 16;
  }
  hash.low = (hash.low + low) | 0;
  hash.high = (hash.high + high) | 0;
}
