import { ByteWriter } from '../codec/byte-writer.js';
import { traitsOf } from '../codec/class-traits.js';
import { type Loss, lossWarning } from '../codec/loss.js';
import type { Warn } from '../executor/warnings.js';
import { copyOf, type EncodedTask, type EncodedTasks, valueOf, writeTask } from '../protocol/tasks.js';
import { SparseList } from '../support/sparse-list.js';
import type { Source } from './source.js';

const SLAB_BYTES = 64 * 1024;
const NO_BYTES = new ByteWriter(0);

/** The built-in classes that Node writes in JavaScript. */
const NODE_CLASSES = ['URL', 'URLSearchParams', 'DOMException'];

/**
 * Whether an outcome should show the user's own value, and not a copy. A string cannot change, and the copy of an
 * instance of their own class would lack its methods. Anything else a generator may fill again for its next task.
 */
function isWorthKeeping(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return typeof value === 'string';
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype || prototype === null || ArrayBuffer.isView(value)) return false;
  const { name, nativeBase = 'Object' } = traitsOf(prototype);
  return name !== nativeBase && !NODE_CLASSES.includes(name);
}

function ownsBuffer({ start, end, layout }: EncodedTask): boolean {
  return start === 0 && end > SLAB_BYTES && !layout;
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
  readonly #unsubmitted: EncodedTasks[] = [];
  /** By position. A task that is not here is in `items`, or is decoded again. */
  readonly #kept = new SparseList<unknown>();
  #pulledCount = 0;
  #count = 0;
  #bytes = 0;
  /** Of the task that is being encoded. */
  #index = 0;
  readonly #onLoss = (loss: Loss): void => this.warn(lossWarning(`Task ${this.#index}`, loss));

  private readonly items: Source['items'];

  constructor(
    private readonly source: Pick<Source, 'items' | 'records'>,
    private readonly warn: Warn,
  ) {
    this.items = source.items;
  }

  /** Includes those that have their outcome. */
  get pulledCount(): number {
    return this.#pulledCount;
  }

  get count(): number {
    return this.#count;
  }

  get bytes(): number {
    return this.#bytes;
  }

  get unsubmittedCount(): number {
    return this.#unsubmitted.reduce((sum, { count }) => sum + count, 0);
  }

  /** Throws if `value` cannot be cloned. It must then be given to `addUnclonable`. */
  add(index: number, value: unknown): EncodedTask {
    const out = this.#out;
    this.#index = index;
    writeTask(out, index, value, this.#onLoss);
    if (!this.items && isWorthKeeping(value)) this.#kept.set(this.#pulledCount, value);
    const task = this.#register(index, out);
    if (ownsBuffer(task)) out.detach();
    return task;
  }

  /** Gives a task without bytes, which can only fail. */
  addUnclonable(index: number, value: unknown): EncodedTask {
    if (!this.items) this.#kept.set(this.#pulledCount, value);
    return this.#register(index, NO_BYTES);
  }

  /** Gives them their positions. */
  addRecords(records: EncodedTasks): EncodedTasks {
    records.position = this.#pulledCount;
    this.#pulledCount += records.count;
    this.#count += records.count;
    this.#bytes += records.end - records.start;
    return records;
  }

  /** What was added last is to run. */
  queue(task: Readonly<EncodedTasks>): void {
    const last = this.#unsubmitted.at(-1);
    const follows =
      last?.bytes === task.bytes && last.end === task.start && last.position + last.count === task.position;
    if (!follows) return void this.#unsubmitted.push(copyOf(task));
    last.end = task.end;
    last.count += task.count;
  }

  takeUnsubmitted(): EncodedTasks[] {
    return this.#unsubmitted.splice(0);
  }

  /** As `userValueOf`, for a caller that may never look at it. It has to go through `resolveLate`. */
  lateValueOf(task: EncodedTask): unknown {
    return task.layout ? new LateValue(this, task) : this.userValueOf(task);
  }

  userValueOf(task: EncodedTask): unknown {
    const { records } = this.source;
    if (this.items) return this.items[task.index];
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
    if (!this.items && !task.layout) this.#kept.take(task.position);
    if (ownsBuffer(task)) this.#out.recycle(task.bytes);
  }

  #register(index: number, { bytes, view, start, end }: ByteWriter): EncodedTask {
    this.#count++;
    this.#bytes += end - start;
    return { bytes, view, start, end, count: 1, position: this.#pulledCount++, layout: undefined, index };
  }
}
