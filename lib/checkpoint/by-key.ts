import { hash } from 'node:crypto';
import type { ByteWriter } from '../codec/byte-writer.js';
import { viewOf } from '../codec/integers.js';
import { describeValue } from '../support/check.js';
import { checkpointError } from './errors.js';
import { RecordKind } from './format.js';
import { KeyTable } from './key-table.js';
import type { Found, Lookup } from './lookup.js';
import { CheckpointReader, type StoredRecord } from './reader.js';

/** How much is read at once. It serves several results if they are asked for in order, and wastes little if not. */
const WINDOW_BYTES = 4096;
const HEAD_LENGTH = 24;
const HALF_A_PAIR = /\p{Surrogate}/u;

/** Knows a task by its row in a table of the hashes of keys. */
export class LookupByKey implements Lookup<number> {
  readonly #table = new KeyTable();
  readonly #reader: CheckpointReader;
  /** The rows of all tasks, if the source is a list. */
  #rowsOfItems: Uint32Array | undefined;
  readonly #hash = Buffer.alloc(16);
  readonly #hashView = viewOf(this.#hash);

  constructor(
    fd: number,
    private readonly path: string,
    private readonly key: (task: unknown) => unknown,
  ) {
    this.#reader = new CheckpointReader(fd, WINDOW_BYTES);
  }

  /** For a lazy source it is not known which of the file's results are still wanted. */
  get expectedCount(): number {
    return this.#rowsOfItems?.reduce((sum, row) => sum + Math.sign(this.#table.positionOf(row)), 0) ?? 0;
  }

  /** Takes all keys of a list now, so that a bad one is refused before anything runs. */
  prepare(items: readonly unknown[]): void {
    this.#rowsOfItems = new Uint32Array(items.length).map((_, index) => this.#claim(index, items[index]));
  }

  add({ payload, position }: StoredRecord): void {
    for (let i = 0; i < 16; i++) this.#hash[i] = payload[8 + i]!;
    this.#table.setPosition(this.#table.rowOf(this.#hashView), position);
  }

  idOf(index: number, task: unknown): number {
    return this.#rowsOfItems?.[index] ?? this.#claim(index, task);
  }

  find(row: number): Found | undefined {
    const position = this.#table.positionOf(row);
    const record = position === 0 ? undefined : this.#reader.at(position);
    return record && { record, resultAt: HEAD_LENGTH };
  }

  writeHead(out: ByteWriter, row: number): void {
    const at = out.claim(HEAD_LENGTH);
    out.view.setFloat64(at, RecordKind.KeyedSuccess, true);
    this.#table.writeHash(row, out.view, at + 8);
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
    const row = this.#table.rowOf(this.#hashView);
    const owner = this.#table.claim(row, index);
    if (owner === index) return row;
    const reason = `tasks ${owner} and ${index} have the same key, ${describeValue(key)}`;
    throw checkpointError(this.path, reason, 'Make "key" tell them apart, or leave one of them out.');
  }
}
