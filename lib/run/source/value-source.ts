import { ByteWriter } from '../../codec/byte-writer.js';
import { traitsOf } from '../../codec/class-traits.js';
import { viewOf } from '../../codec/integers.js';
import { type CloneLoss, lossWarning } from '../../codec/loss.js';
import { orUndefined } from '../../codec/or-undefined.js';
import { writeValue } from '../../codec/write-value.js';
import type { Warn } from '../../protocol/messages.js';
import {
  type Block,
  type EncodedTask,
  ROW_BYTES,
  setRow,
  sizeOf,
  taskAt,
  type TaskRange,
  valueOf,
} from '../../protocol/tasks.js';
import { BufferPool } from '../../support/buffer-pool.js';
import { SparseList } from '../../support/sparse-list.js';
import { END, PENDING, SKIPPED, type TaskCursor } from './cursor.js';
import type { Source, SourceConsumer } from './source.js';

/** A slab is a buffer of encoded tasks, which is used again once all of them are released. */
const SLAB_BYTES = 64 * 1024;
/** Tables start small, since many runs have few tasks. */
const [MIN_ROWS, MAX_ROWS] = [64, 4096];
const NO_ROWS = Buffer.alloc(2 * ROW_BYTES);
const NO_BLOCK = {
  bytes: NO_ROWS,
  rows: NO_ROWS,
  view: viewOf(NO_ROWS),
  shift: 0,
  firstLine: 0,
  file: undefined,
  layout: undefined,
};

/** The built-in classes that Node writes in JavaScript. */
const NODE_CLASSES = ['URL', 'URLSearchParams', 'DOMException'];

/**
 * Whether an outcome should show the user's own value, and not a copy. A string cannot change, and the copy of an
 * instance of their own class would lack its methods. Any other value is shown as a copy, since a generator may fill it
 * again for its next task.
 */
function isWorthKeeping(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return typeof value === 'string';
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype || prototype === null || ArrayBuffer.isView(value)) return false;
  const { name, nativeBase = 'Object' } = traitsOf(prototype);
  return name !== nativeBase && !NODE_CLASSES.includes(name);
}

/** The values of an array or an iterable as the tasks of a run. Each is encoded as it is pulled. */
export class ValueSource implements Source {
  readonly items: Source['items'];
  readonly total: number | undefined;
  /** A slab is held by each of its tasks that is not yet released, and once more while further tasks may join them. */
  readonly #pool = new BufferPool();
  readonly #out = new ByteWriter(SLAB_BYTES, (length) => this.#pool.take(length));
  /** The user's own values, by position. Any other task is taken from `items`, or decoded again. */
  readonly #kept = new SparseList<unknown>();
  #block: Block = NO_BLOCK;
  /** The last row that has been written. */
  #row = ROW_BYTES;
  /** The tasks that are encoded and not yet given. */
  #open: (TaskRange & { count: number }) | undefined;
  #position = 0;
  #latest: unknown;
  readonly #onLoss = (loss: CloneLoss): void => this.warn(lossWarning(`Task ${this.cursor.index}`, loss));

  constructor(
    private readonly cursor: TaskCursor,
    readonly isPartial: boolean,
    private readonly warn: Warn,
  ) {
    this.items = cursor.items;
    this.total = cursor.total;
  }

  get isPending(): boolean {
    return this.cursor.isPending;
  }

  pull(consumer: SourceConsumer): boolean {
    try {
      while (
        this.#open ? consumer.wantsMore(this.#open.count, sizeOf(this.#open)) : consumer.wantsMore(0, 0)
      ) {
        const value = this.cursor.next(consumer.wake);
        if (value === END || value === PENDING) return value === PENDING;
        if (value !== SKIPPED) this.#add(value, consumer);
      }
      return true;
    } finally {
      this.#give(consumer);
    }
  }

  pulledValueOf(): unknown {
    return this.#latest;
  }

  valueOf(task: EncodedTask): unknown {
    if (this.items) return this.items[task.index];
    // What cannot be decoded here has failed in its worker too, with an error that says why.
    return this.#kept.get(task.position) ?? orUndefined(() => valueOf(task));
  }

  keep(tasks: TaskRange): unknown[] {
    if (this.items) return this.items.slice(tasks.index, tasks.index + tasks.count);
    const values: unknown[] = [];
    for (let place = 0; place < tasks.count; place++) values.push(this.valueOf(taskAt(tasks, place)));
    return values;
  }

  release({ block, position, count }: TaskRange): void {
    this.#pool.release(block.bytes, count);
    if (!this.items) for (let place = 0; place < count; place++) this.#kept.take(position + place);
  }

  close(): Promise<void> {
    return this.cursor.close();
  }

  #add(value: unknown, consumer: SourceConsumer): void {
    const out = this.#out;
    const { index } = this.cursor;
    const position = this.#position++;
    let fault: Block['fault'];
    out.start = out.end;
    try {
      writeValue(out, value, this.#onLoss);
    } catch (error) {
      fault = { error };
      out.length = 0;
    }
    if (!this.items && (fault || isWorthKeeping(value))) this.#kept.set(position, value);
    if (fault) {
      this.#give(consumer);
      this.#open = { block: { ...NO_BLOCK, fault }, row: 0, count: 1, index, position, attempt: 1 };
    } else this.#addRow(index, position, consumer);
    if (!fault && !consumer.isOneByOne) return;
    this.#latest = value;
    this.#give(consumer);
    this.#latest = undefined;
  }

  #addRow(index: number, position: number, consumer: SourceConsumer): void {
    const { bytes, start, end } = this.#out;
    if (bytes !== this.#block.bytes || this.#row + ROW_BYTES === this.#block.rows.length) {
      // The open range has to hold its slab before that is let go.
      this.#give(consumer);
      this.#beginBlock();
    }
    const block = this.#block;
    const open = this.#open;
    if (open?.block === block && open.index + open.count === index) open.count++;
    else {
      this.#give(consumer);
      this.#open = { block, row: this.#row, count: 1, index, position, attempt: 1 };
    }
    setRow(block.view, (this.#row += ROW_BYTES), start, end, 0);
  }

  /** A new block goes on in the table of the one before, if that has room for its first two rows. */
  #beginBlock(): void {
    const { bytes, start } = this.#out;
    let { rows, view } = this.#block;
    this.#row += ROW_BYTES;
    if (this.#row + 2 * ROW_BYTES > rows.length) {
      rows = Buffer.allocUnsafe(ROW_BYTES * Math.min(Math.max(MIN_ROWS, 2 * this.#position), MAX_ROWS));
      view = viewOf(rows);
      this.#row = 0;
    }
    setRow(view, this.#row, start, start, 0);
    this.#pool.hold(bytes);
    this.#pool.release(this.#block.bytes);
    this.#block = { bytes, rows, view, shift: 0, firstLine: 0, file: undefined, layout: undefined };
  }

  #give(consumer: SourceConsumer): void {
    const tasks = this.#open;
    this.#open = undefined;
    if (!tasks) return;
    this.#pool.hold(tasks.block.bytes, tasks.count);
    consumer.take(tasks);
  }
}
