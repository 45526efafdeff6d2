import type { Outcome } from '../errors.js';
import { resolveLate } from './pending-tasks.js';
import { MAX_AHEAD_BYTES, putAt, type Settled, type Sink, STATUSES, toOutcome } from './sink.js';
import type { Source } from './source.js';

/** How many tasks may be pulled and have no outcome, such as those that wait for a retry. */
const MAX_AHEAD_TASKS = 160_000;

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
  /** One more than each task's place in `STATUSES`, or 0 while it has no outcome. */
  #statuses = new Uint8Array(1024);

  constructor(
    private readonly source: Source,
    needsTasks: boolean,
  ) {
    // If an array is created with over 32 million places, V8 makes a slow dictionary of it.
    this.#values = new Array<unknown>(Math.min(source.total ?? 0, 30_000_000));
    if (source.isPartial) this.#indexes = [];
    if (needsTasks && !source.items) this.#tasks = [];
  }

  get needsTasks(): boolean {
    return this.#tasks !== undefined;
  }

  lookAhead(): { count: number; bytes: number } {
    return { count: MAX_AHEAD_TASKS, bytes: MAX_AHEAD_BYTES };
  }

  accept({ index, position, task, status, value }: Settled): void {
    const isFulfilled = status !== 'rejected';
    if (position >= this.#statuses.length) {
      const grown = new Uint8Array(2 * position);
      grown.set(this.#statuses);
      this.#statuses = grown;
    }
    this.#statuses[position] = 1 + STATUSES.indexOf(status);
    putAt(this.#values, position, isFulfilled ? value : null);
    if (!isFulfilled) this.#errors.set(position, value);
    if (this.#indexes) putAt(this.#indexes, position, index);
    if (this.#tasks) putAt(this.#tasks, position, task);
  }

  /** With `null` for a failed task. */
  results(): unknown[] {
    return this.#values;
  }

  pairs(): [unknown, unknown][] {
    return this.#values.map((value, position) => [resolveLate(this.#taskAt(position)), value]);
  }

  /** Leaves out the tasks that have not finished. */
  outcomes(): Outcome[] {
    const outcomes: Outcome[] = [];
    this.#values.forEach((value, position) => {
      const status = STATUSES[(this.#statuses[position] ?? 0) - 1];
      if (!status) return;
      const error = this.#errors.get(position);
      outcomes.push(toOutcome(this.#indexAt(position), this.#taskAt(position), status, error ?? value));
    });
    return outcomes;
  }

  #indexAt(position: number): number {
    return this.#indexes?.[position] ?? position;
  }

  #taskAt(position: number): unknown {
    return this.#tasks ? this.#tasks[position] : this.source.items?.[this.#indexAt(position)];
  }
}
