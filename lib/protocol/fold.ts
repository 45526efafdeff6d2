import { ByteWriter } from '../codec/byte-writer.js';
import type { OnLoss } from '../codec/loss.js';
import { readValue } from '../codec/read-value.js';
import { writeValue } from '../codec/write-value.js';
import { type Callable, isThenable } from './callable.js';
import { Results, type Sums } from './results.js';
import type { EncodedTask } from './tasks.js';

/** Throws if `total` is what a function gives that has forgotten its `return`, or is async. */
export function checkTotal(name: 'add' | 'merge', total: unknown, before: unknown): unknown {
  if (total === undefined && before !== undefined)
    throw new TypeError(
      `"${name}" has returned undefined. It has to return the total, also if it changes that in place.`,
    );
  if (!isThenable(total)) return total;
  Promise.resolve(total).catch(() => undefined);
  throw new TypeError(
    `"${name}" has returned a promise, and has to return the total itself. Await in the action.`,
  );
}

/** Other iterators, such as that of `matchAll`, have no `throw`, and reach `add` as they are. */
export function isGenerator(value: unknown): value is Generator | AsyncGenerator {
  return (
    typeof value === 'object' &&
    typeof (value as Partial<Generator> | null)?.throw === 'function' &&
    (Symbol.iterator in value! || Symbol.asyncIterator in value!)
  );
}

/** The result of a task whose values are in the total already. */
const ADDED = Symbol('added');

/** Adds up the results of tasks that follow one another, for `reduce`. Each total starts from a copy of `initial`. */
export class Fold {
  /** How many results the total has, and the index of the first one's task. */
  count = 0;
  index = 0;
  #total: unknown;
  #isSpent = true;
  /** Whether the total has values of a generator that has not ended. */
  #hasPart = false;
  #hasAddFailed = false;
  #sums: Sums = { written: 0, low: 0, high: 0 };

  constructor(
    private readonly spec: NonNullable<Callable['fold']>,
    private readonly hashTask: Callable['hashTask'],
  ) {}

  /** Whether the next result needs a new total first. */
  get isSpent(): boolean {
    return this.#isSpent;
  }

  /** It takes a while for a large `initial`, so a worker calls it between tasks. */
  renew(): void {
    this.#total = readValue(this.spec.initial);
    this.#sums = { written: 0, low: 0, high: 0 };
    this.#isSpent = false;
  }

  /** If it throws, the total may be half changed, and is dropped. */
  add(result: unknown, task: EncodedTask): void {
    if (this.#isSpent) this.renew();
    const { count } = this;
    const { add } = this.spec;
    if (count === 0) this.index = task.index;
    this.count = 0;
    this.#isSpent = true;
    if (result === ADDED) this.#hasPart = false;
    else this.#total = checkTotal('add', add(this.#total, result), this.#total);
    this.#isSpent = false;
    this.hashTask?.(this.#sums, task);
    this.count = count + 1;
  }

  /**
   * Adds each value as it is yielded, so that none is held. Gives what to pass to `add` as the task's result.
   * If it throws, `takeAddFailure` says whether that came from `add`.
   */
  addEach(values: Generator | AsyncGenerator): unknown {
    if (Symbol.asyncIterator in values) return this.#addEachAsync(values);
    for (const value of values) this.#addPart(value);
    return ADDED;
  }

  takeAddFailure(): boolean {
    const hasFailed = this.#hasAddFailed;
    this.#hasAddFailed = false;
    return hasFailed;
  }

  /** A task has failed. What it has yielded cannot be taken out again, so the whole total goes. */
  dropPart(): void {
    if (this.#hasPart) this.#drop();
  }

  /** Gives the total as its length (u32) and its value. Throws if it cannot be cloned. */
  take(onLoss: OnLoss): Results {
    const [count, total, out] = [this.count, this.#total, new ByteWriter(1024)];
    this.#drop();
    out.claim(4);
    writeValue(out, total, onLoss);
    out.view.setUint32(0, out.length - 4, true);
    return Results.ofTotal(count, out.written(), this.#sums);
  }

  async #addEachAsync(values: AsyncGenerator): Promise<unknown> {
    for await (const value of values) this.#addPart(value);
    return ADDED;
  }

  #addPart(value: unknown): void {
    const { add } = this.spec;
    try {
      if (this.#isSpent) this.renew();
      this.#hasPart = true;
      this.#total = checkTotal('add', add(this.#total, value), this.#total);
    } catch (error) {
      this.#hasAddFailed = true;
      this.dropPart();
      throw error;
    }
  }

  #drop(): void {
    this.#hasPart = false;
    this.count = 0;
    this.#total = undefined;
    this.#isSpent = true;
  }
}

/** Decodes totals that lie back to back. */
export function* totalsIn(bytes: Buffer): Generator<unknown> {
  for (let at = 0; at < bytes.length; at += 4 + bytes.readUInt32LE(at)) yield readValue(bytes, at + 4);
}
