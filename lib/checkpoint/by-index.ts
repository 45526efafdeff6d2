import type { ByteWriter } from '../codec/byte-writer.js';
import type { Epochs } from './epochs.js';
import { otherTask } from './errors.js';
import { type Fingerprints, fingerprintsOf, matchesInVersion } from './fingerprint.js';
import type { Found, Lookup } from './lookup.js';
import type { StoredRecord } from './reader.js';
import { ResultIndex } from './result-index.js';

/** A head is the index and the fingerprint. If the task is an object, this byte and its exact fingerprint follow. */
const EXACT_FOLLOWS = 255;
const [HEAD_LENGTH, LONG_HEAD_LENGTH] = [16, 25];

type Id = Fingerprints & { mayGrow?: true };

/**
 * Knows a task by its index and its fingerprint.
 *
 * A lazy source is compared with the file only as it is pulled, so results can be written before it turns out
 * to be another input. Those are unconfirmed, and get a negative fingerprint. One that does not match later
 * counts as not done, so that a run which is killed before it is refused does not lock out the right input.
 * The result for a last record without a line end is unconfirmed too, since that may be longer next time.
 */
export class LookupByIndex implements Lookup<Id> {
  expectedCount = 0;
  readonly #records: ResultIndex;
  /** The highest index with a confirmed result. Until the source is pulled that far, it may be another input. */
  #lastConfirmed = -1;
  #lastPulled = -1;

  constructor(
    fd: number,
    private readonly path: string,
    private readonly items: readonly unknown[] | undefined,
    private readonly epochs: Epochs,
    private readonly onOtherInput: () => void,
    private readonly adviceOnInput?: () => string,
  ) {
    this.#records = new ResultIndex(fd);
  }

  add(record: StoredRecord): void {
    const { items } = this;
    const index = record.payload.readDoubleLE();
    // A list is compared at once, so that another input is refused before anything runs.
    if (items && index < items.length) this.#matches(record, items[index], fingerprintsOf(items[index]));
    if (!items && isConfirmed(record)) this.#lastConfirmed = Math.max(this.#lastConfirmed, index);
    this.#records.add(index, record);
    this.expectedCount++;
  }

  idOf(_index: number, task: unknown, mayGrow: boolean): Id {
    return mayGrow ? { ...fingerprintsOf(task), mayGrow } : fingerprintsOf(task);
  }

  find(prints: Fingerprints, index: number, task: unknown): Found | undefined {
    this.#lastPulled = index;
    const record = this.#records.find(index);
    if (!record || !this.#matches(record, task, prints)) return undefined;
    if (record.payload[HEAD_LENGTH] !== EXACT_FOLLOWS) return { record, resultAt: HEAD_LENGTH };
    const isInexact = record.payload.readDoubleLE(HEAD_LENGTH + 1) !== prints.exact;
    return { record, resultAt: LONG_HEAD_LENGTH, isInexact };
  }

  writeHead(out: ByteWriter, { content, exact, mayGrow }: Id, index: number): void {
    const at = out.claim(exact === content ? HEAD_LENGTH : LONG_HEAD_LENGTH);
    const { view } = out;
    view.setFloat64(at, index, true);
    view.setFloat64(at + 8, mayGrow || this.#lastPulled < this.#lastConfirmed ? -content : content, true);
    if (exact === content) return;
    view.setUint8(at + HEAD_LENGTH, EXACT_FOLLOWS);
    view.setFloat64(at + HEAD_LENGTH + 1, exact, true);
  }

  /** Whether `record` is for this task. If it is not, and is confirmed, this throws. */
  #matches(record: StoredRecord, task: unknown, { content }: Fingerprints): boolean {
    const recorded = Math.abs(record.payload.readDoubleLE(8));
    if (content === recorded) return true;
    const format = this.epochs.formatAt(record.position);
    if (format !== 3 && matchesInVersion(format, task, recorded)) return true;
    if (!isConfirmed(record)) return false;
    this.onOtherInput();
    throw otherTask(this.path, record.payload.readDoubleLE(), this.adviceOnInput?.());
  }
}

function isConfirmed({ payload }: StoredRecord): boolean {
  return payload.readDoubleLE(8) >= 0;
}
