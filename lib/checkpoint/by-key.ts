import { hash } from 'node:crypto';
import type { ByteWriter } from '../codec/byte-writer.js';
import { viewOf } from '../codec/integers.js';
import { describeValue } from '../support/check.js';
import { SparseList } from '../support/sparse-list.js';
import { readAt, RECORD_HEADER, RecordKind, type RecordScanner } from './format.js';
import { KeyTable } from './key-table.js';
import type { Found, Lookup } from './lookup.js';
import { refusal } from './refusal.js';

/** How much is read at once. It serves several results if they are asked for in order, and wastes little if not. */
const WINDOW_BYTES = 4096;
const HEAD_LENGTH = 24;
const HALF_A_PAIR = /\p{Surrogate}/u;

/** Knows a task by the hash of its key. */
export class LookupByKey implements Lookup {
  readonly #table = new KeyTable();
  /** The rows of the tasks that are to run, by index. */
  readonly #rows = new SparseList<number>();
  /** The rows of all tasks, if the source is a list. */
  #rowsOfItems: Uint32Array | undefined;
  readonly #hash = Buffer.alloc(16);
  readonly #hashView = viewOf(this.#hash);
  #lastRow = 0;
  #window: Buffer = Buffer.alloc(0);
  #windowAt = 0;

  constructor(
    private readonly fd: number,
    private readonly path: string,
    private readonly key: (task: unknown) => unknown,
  ) {}

  /** For a lazy source it is not known which of the file's results are still wanted. */
  get expectedCount(): number {
    return this.#rowsOfItems?.reduce((sum, row) => sum + Math.sign(this.#table.positionOf(row)), 0) ?? 0;
  }

  /** Takes all keys of a list now, so that a bad one is refused before anything runs. */
  prepare(items: readonly unknown[]): void {
    this.#rowsOfItems = new Uint32Array(items.length).map((_, index) => this.#claim(index, items[index]));
  }

  add({ bytes, start, recordAt }: RecordScanner): void {
    for (let i = 0; i < 16; i++) this.#hash[i] = bytes[start + 8 + i]!;
    this.#table.setPosition(this.#table.rowOf(this.#hashView, 0), recordAt);
  }

  find(index: number, task: unknown): Found | undefined {
    this.#lastRow = this.#rowsOfItems?.[index] ?? this.#claim(index, task);
    const position = this.#table.positionOf(this.#lastRow);
    if (position === 0) return undefined;
    return {
      position,
      resultAt: HEAD_LENGTH,
      payload: this.#read(position + RECORD_HEADER, this.#read(position, 4).readUInt32LE()),
    };
  }

  remember(index: number): void {
    this.#rows.set(index, this.#lastRow);
  }

  writeHead(index: number, out: ByteWriter): void {
    const at = out.claim(HEAD_LENGTH);
    const { view } = out;
    view.setFloat64(at, RecordKind.KeyedSuccess, true);
    this.#table.writeHash(this.#rows.take(index)!, view, at + 8);
  }

  forget(index: number): void {
    this.#rows.take(index);
  }

  #claim(index: number, task: unknown): number {
    const { key: keyOf } = this;
    const key = keyOf(task);
    if (typeof key !== 'string') {
      throw new TypeError(`"key" must give a string, but for task ${index} it gave ${describeValue(key)}.`);
    }
    // UTF-8 cannot hold half a surrogate pair. Such a key starts with the byte 255, as no key in UTF-8 does.
    const text = HALF_A_PAIR.test(key) ? Buffer.from(`\uffff${key}`, 'utf16le') : key;
    this.#hash.write(hash('sha256', text, 'binary'), 'latin1');
    const row = this.#table.rowOf(this.#hashView, 0);
    const owner = this.#table.claim(row, index);
    if (owner === index) return row;
    const reason = `tasks ${owner} and ${index} have the same key, ${describeValue(key)}`;
    throw refusal(this.path, reason, 'Make "key" tell them apart, or leave one of them out.');
  }

  #read(position: number, length: number): Buffer {
    if (position < this.#windowAt || position + length > this.#windowAt + this.#window.length) {
      this.#window = readAt(this.fd, position, Math.max(length, WINDOW_BYTES));
      this.#windowAt = position;
    }
    return this.#window.subarray(position - this.#windowAt, position - this.#windowAt + length);
  }
}
