import type { Outcome } from '../errors.js';
import { putAt, type Settled, type Sink, toOutcome } from './sink.js';
import type { Source } from './source.js';

/** Keeps every outcome of a run, in columns, since an object for each would cost more than a small task. */
export class Collector implements Sink {
  readonly heldCount = 0;
  readonly heldBytes = 0;
  readonly awaitedPosition = -1;
  readonly isStreaming = false;
  readonly #values: unknown[];
  readonly #errors = new Map<number, unknown>();
  readonly #indexes: number[] | undefined;
  readonly #tasks: unknown[] | undefined;
  readonly #source: Source;
  #isSettled = new Uint8Array(1024);

  constructor(source: Source, needsTasks: boolean) {
    this.#source = source;
    // V8 makes a slow dictionary of an array that is longer from the start.
    this.#values = new Array<unknown>(Math.min(source.total ?? 0, 30_000_000));
    if (source.isPartial) this.#indexes = [];
    if (needsTasks && !source.items) this.#tasks = [];
  }

  accept({ index, position, task, isFulfilled, value }: Settled): void {
    if (position >= this.#isSettled.length) {
      const grown = new Uint8Array(2 * position);
      grown.set(this.#isSettled);
      this.#isSettled = grown;
    }
    this.#isSettled[position] = 1;
    putAt(this.#values, position, isFulfilled ? value : null);
    if (!isFulfilled) this.#errors.set(position, value);
    if (this.#indexes) putAt(this.#indexes, position, index);
    if (this.#tasks) putAt(this.#tasks, position, task);
  }

  flush(): void {
    // Nobody reads before the end.
  }

  /** With `null` for a failed task. */
  results(): unknown[] {
    return this.#values;
  }

  pairs(): [unknown, unknown][] {
    return this.#values.map((value, position) => [this.#taskAt(position), value]);
  }

  /** Those of the tasks that have finished. */
  outcomes(): Outcome[] {
    const outcomes: Outcome[] = [];
    this.#values.forEach((value, position) => {
      if (!this.#isSettled[position]) return;
      const error = this.#errors.get(position);
      outcomes.push(toOutcome(this.#indexAt(position), this.#taskAt(position), !error, error ?? value));
    });
    return outcomes;
  }

  #indexAt(position: number): number {
    return this.#indexes?.[position] ?? position;
  }

  #taskAt(position: number): unknown {
    return this.#tasks ? this.#tasks[position] : this.#source.items?.[this.#indexAt(position)];
  }
}
