import type { ByteWriter } from '../codec/byte-writer.js';
import { SparseList } from '../support/sparse-list.js';
import { contentOf, exactOf, fingerprintsOf, type Fingerprints, matchesInVersion } from './fingerprint.js';
import type { RecordScanner } from './format.js';
import type { Found, Lookup } from './lookup.js';
import { Records } from './records.js';
import { otherTask } from './refusal.js';
import type { Stretches } from './stretches.js';

/** A head is the index and the fingerprint. If the task is an object, this byte and its exact fingerprint follow. */
const EXACT_FOLLOWS = 255;
const [HEAD_LENGTH, LONG_HEAD_LENGTH] = [16, 25];

/**
 * Knows a task by its index and its fingerprint.
 *
 * A lazy source is compared with the file only as it is pulled, so results can be written before it turns out
 * to be another input. Those are unconfirmed, and get a negative fingerprint. One that does not match later
 * counts as not done, so that a run which is killed before it is refused does not lock out the right input.
 */
export class LookupByIndex implements Lookup {
  readonly #records: Records;
  /** Of the tasks that are to run, by index. */
  readonly #fingerprints = new SparseList<Fingerprints>();
  #count = 0;
  /** The highest index that the input has to match, and the last that it has been compared at. */
  #lastConfirmed = -1;
  #lastPulled = -1;
  #lastFingerprints: Fingerprints = 0;

  constructor(
    fd: number,
    private readonly path: string,
    private readonly items: readonly unknown[] | undefined,
    private readonly stretches: Stretches,
    private readonly onOtherInput: () => void,
  ) {
    this.#records = new Records(fd);
  }

  get expectedCount(): number {
    return this.#count;
  }

  add({ bytes, start, recordAt, position }: RecordScanner): void {
    const { items } = this;
    const index = bytes.readDoubleLE(start);
    if (items && index < items.length) this.#matches(items[index], bytes, start, recordAt);
    if (!items && bytes.readDoubleLE(start + 8) >= 0)
      this.#lastConfirmed = Math.max(this.#lastConfirmed, index);
    this.#records.add(index, recordAt, position);
    this.#count++;
  }

  find(index: number, task: unknown): Found | undefined {
    this.#lastPulled = index;
    const record = this.#records.find(index);
    if (!record) return void (this.#lastFingerprints = fingerprintsOf(task));
    const { position, payload } = record;
    if (!this.#matches(task, payload, 0, position)) return undefined;
    if (payload[HEAD_LENGTH] !== EXACT_FOLLOWS) return { position, payload, resultAt: HEAD_LENGTH };
    const isInexact = payload.readDoubleLE(HEAD_LENGTH + 1) !== exactOf(this.#lastFingerprints);
    return { position, payload, resultAt: LONG_HEAD_LENGTH, isInexact };
  }

  remember(index: number): void {
    this.#fingerprints.set(index, this.#lastFingerprints);
  }

  writeHead(index: number, out: ByteWriter): void {
    const prints = this.#fingerprints.take(index)!;
    const content = contentOf(prints);
    const at = out.claim(typeof prints === 'number' ? HEAD_LENGTH : LONG_HEAD_LENGTH);
    const { view } = out;
    view.setFloat64(at, index, true);
    view.setFloat64(at + 8, this.#lastPulled < this.#lastConfirmed ? -content : content, true);
    if (typeof prints === 'number') return;
    view.setUint8(at + HEAD_LENGTH, EXACT_FOLLOWS);
    view.setFloat64(at + HEAD_LENGTH + 1, prints.exact, true);
  }

  forget(index: number): void {
    this.#fingerprints.take(index);
  }

  /** Compares `task` with the payload at `start` in `bytes`. Only an unconfirmed one can differ without a refusal. */
  #matches(task: unknown, bytes: Buffer, start: number, position: number): boolean {
    const signed = bytes.readDoubleLE(start + 8);
    const recorded = Math.abs(signed);
    this.#lastFingerprints = fingerprintsOf(task);
    if (contentOf(this.#lastFingerprints) === recorded) return true;
    const format = this.stretches.formatAt(position);
    if (format !== 3 && matchesInVersion(format, task, recorded)) return true;
    if (signed < 0) return false;
    this.onOtherInput();
    throw otherTask(this.path, bytes.readDoubleLE(start));
  }
}
