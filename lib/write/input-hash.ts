import { exactFingerprint } from '../checkpoint/fingerprint.js';
import { viewOf } from '../codec/integers.js';
import { attempt } from '../codec/refusal.js';
import { layoutOf, RECORD_HEADER } from '../formats/records.js';
import { type EncodedTask, isUnclonable, valueOf } from '../protocol/tasks.js';
import type { Tally } from './tally.js';

// Checkpoints store these hashes: a change here needs a new version of their format.

/** Hashes tasks with their indexes: a record by its text and how that is parsed, and any other by its value. */
export class InputHash {
  readonly #print = viewOf(Buffer.alloc(8));
  #layout: Buffer | undefined;
  #layoutPrint = 0;

  addTo(tally: Tally, task: EncodedTask): void {
    if (task.layout)
      return mix(
        tally,
        task.index,
        this.#printOfLayout(task),
        task.view,
        task.start + RECORD_HEADER,
        task.end,
      );
    const print = isUnclonable(task) ? 0 : (attempt(() => exactFingerprint(valueOf(task))) ?? 0);
    this.#print.setFloat64(0, print, true);
    mix(tally, task.index, 0, this.#print, 0, 8);
  }

  #printOfLayout(task: EncodedTask): number {
    // The file's name is left out, so that the input may be moved between runs.
    if (task.layout !== this.#layout)
      this.#layoutPrint = exactFingerprint({ ...layoutOf(task), file: '' }) | 0;
    this.#layout = task.layout;
    return this.#layoutPrint;
  }
}

function mix(tally: Tally, index: number, seed: number, view: DataView, start: number, end: number): void {
  let low = Math.imul(index + 1, 0x9e3779b1) ^ seed;
  let high = Math.imul(end - start + 1, 0x7feb352d) + Math.floor(index / 2 ** 32);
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
  tally.low = (tally.low + low) | 0;
  tally.high = (tally.high + high) | 0;
}
