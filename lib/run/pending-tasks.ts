import { ByteWriter } from '../codec/byte-writer.js';
import { traitsOf } from '../codec/class-traits.js';
import { type Loss, lossWarning } from '../codec/loss.js';
import type { Warn } from '../executor/warnings.js';
import { type EncodedTask, type EncodedTasks, valueOf, writeTask } from '../protocol/tasks.js';
import { SparseList } from '../support/sparse-list.js';
import type { Source } from './source.js';

const SLAB_BYTES = 64 * 1024;
const NO_BYTES = new ByteWriter(0);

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

/** A record that is parsed only if someone asks for its task. */
class LateValue {
  constructor(
    readonly pending: PendingTasks,
    readonly task: EncodedTask,
  ) {}
}

export function resolveLate(task: unknown): unknown {
  return task instanceof LateValue ? task.pending.userValueOf(task.task) : task;
}

/** The tasks that a run has pulled and that have no outcome yet. It encodes them, and knows their values. */
export class PendingTasks {
  readonly #out = new ByteWriter(SLAB_BYTES);
  /** The user's own values, by position. Any other task is taken from the source's `items`, or decoded again. */
  readonly #kept = new SparseList<unknown>();
  #pulledCount = 0;
  #count = 0;
  #bytes = 0;
  /** The index of the task that is being encoded, for warnings. */
  #index = 0;
  readonly #onLoss = (loss: Loss): void => this.warn(lossWarning(`Task ${this.#index}`, loss));

  constructor(
    private readonly source: Pick<Source, 'items' | 'records'>,
    private readonly warn: Warn,
  ) {}

  /** All tasks so far, also those that have their outcome. */
  get pulledCount(): number {
    return this.#pulledCount;
  }

  get count(): number {
    return this.#count;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** Throws if `value` cannot be cloned. It must then be given to `addUnclonable`. */
  add(index: number, value: unknown): EncodedTask {
    const out = this.#out;
    this.#index = index;
    writeTask(out, index, value, this.#onLoss);
    if (!this.source.items && isWorthKeeping(value)) this.#kept.set(this.#pulledCount, value);
    return this.#register(index, out);
  }

  /** Gives a task without bytes, which can only fail. */
  addUnclonable(index: number, value: unknown): EncodedTask {
    if (!this.source.items) this.#kept.set(this.#pulledCount, value);
    return this.#register(index, NO_BYTES);
  }

  /** Records come encoded from their file, and get their positions here. */
  addRecords(records: EncodedTasks): void {
    records.position = this.#pulledCount;
    this.#pulledCount += records.count;
    this.#count += records.count;
    this.#bytes += records.end - records.start;
  }

  /** As `userValueOf`, but a record is not parsed until `resolveLate` is called on the answer. */
  lateValueOf(task: EncodedTask): unknown {
    return task.layout ? new LateValue(this, task) : this.userValueOf(task);
  }

  userValueOf(task: EncodedTask): unknown {
    const { items, records } = this.source;
    if (items) return items[task.index];
    try {
      return records ? records.parse(task) : (this.#kept.get(task.position) ?? valueOf(task));
    } catch {
      // What cannot be decoded here has failed in its worker too, with an error that says why.
      return records?.textOf(task);
    }
  }

  /** The task has its outcome. */
  remove(task: EncodedTask): void {
    this.#count--;
    this.#bytes -= task.end - task.start;
    if (!this.source.items && !task.layout) this.#kept.take(task.position);
  }

  #register(index: number, { bytes, view, start, end }: ByteWriter): EncodedTask {
    this.#count++;
    this.#bytes += end - start;
    return { bytes, view, start, end, count: 1, position: this.#pulledCount++, layout: undefined, index };
  }
}
