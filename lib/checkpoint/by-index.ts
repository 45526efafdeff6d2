import { SparseList } from '../support/sparse-list.js';
import { fingerprint, matchesInVersion } from './fingerprint.js';
import type { RecordScanner } from './format.js';
import type { Found, Lookup } from './lookup.js';
import { Records } from './records.js';
import { otherTask } from './refusal.js';
import type { Sources } from './sources.js';

/**
 * Knows a task by its index and its fingerprint.
 *
 * A lazy source is compared with the file only as it is pulled, so results can be written before it turns out
 * to be another input. Those are unconfirmed, and get a negative fingerprint. One that does not match later
 * counts as not done, so that a run which is killed before it is refused does not lock out the right input.
 */
export class LookupByIndex implements Lookup {
  readonly headLength = 16;
  readonly #records: Records;
  /** Of the tasks that are to run, by index. */
  readonly #fingerprints = new SparseList<number>();
  #count = 0;
  /** The highest index that the input has to match, and the last that it has been compared at. */
  #lastConfirmed = -1;
  #lastPulled = -1;
  #lastFingerprint = 0;

  constructor(
    fd: number,
    private readonly path: string,
    private readonly items: readonly unknown[] | undefined,
    private readonly sources: Sources,
    private readonly onOtherInput: () => void,
  ) {
    this.#records = new Records(fd);
  }

  get expectedCount(): number {
    return this.#count;
  }

  add({ bytes, start, recordAt, position }: RecordScanner): void {
    const { items } = this;
    const [index, recorded] = [bytes.readDoubleLE(start), bytes.readDoubleLE(start + 8)];
    if (items && index < items.length) this.#matches(index, items[index], recorded, recordAt);
    if (!items && recorded >= 0) this.#lastConfirmed = Math.max(this.#lastConfirmed, index);
    this.#records.add(index, recordAt, position);
    this.#count++;
  }

  find(index: number, task: unknown): Found | undefined {
    const found = this.#records.find(index);
    this.#lastPulled = index;
    if (found)
      return this.#matches(index, task, found.payload.readDoubleLE(8), found.position) ? found : undefined;
    this.#lastFingerprint = fingerprint(task);
    return undefined;
  }

  remember(index: number): void {
    this.#fingerprints.set(index, this.#lastFingerprint);
  }

  writeHead(index: number, view: DataView, at: number): void {
    const print = this.#fingerprints.take(index)!;
    view.setFloat64(at, index, true);
    view.setFloat64(at + 8, this.#lastPulled < this.#lastConfirmed ? -print : print, true);
  }

  forget(index: number): void {
    this.#fingerprints.take(index);
  }

  #matches(index: number, task: unknown, recorded: number, position: number): boolean {
    if ((this.#lastFingerprint = fingerprint(task)) === Math.abs(recorded)) return true;
    if (matchesInVersion(2, task, Math.abs(recorded))) return true;
    if (recorded < 0) return false;
    if (this.sources.isFromVersion1(position) && matchesInVersion(1, task, recorded)) return true;
    this.onOtherInput();
    throw otherTask(this.path, index);
  }
}
