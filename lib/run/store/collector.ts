import type { Outcome } from '../../errors.js';
import type { Source } from '../source/source.js';
import { MAX_AHEAD_BYTES, type Settled, type Sink, STATUSES, toOutcome } from './sink.js';

/** How many tasks may be pulled and have no outcome, such as those that wait for a retry. */
const MAX_AHEAD_TASKS = 160_000;

/** Outcomes come in any order, and V8 makes a slow dictionary of an array that is written far past its end. */
function putAt(column: unknown[], at: number, values: readonly unknown[]): void {
  while (column.length < at) column.push(undefined);
  for (let i = 0; i < values.length; i++) column[at + i] = values[i];
}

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
  /** Records are parsed only if someone asks for them, which under `stopOnError` takes a failure. */
  readonly #unparsed: { position: number; tasks: () => unknown[] }[] = [];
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

  accept({ index, position, tasks, status, values }: Settled): void {
    const end = position + values.length;
    if (end > this.#statuses.length) {
      const grown = new Uint8Array(2 * end);
      grown.set(this.#statuses);
      this.#statuses = grown;
    }
    this.#statuses.fill(1 + STATUSES.indexOf(status), position, end);
    putAt(this.#values, position, status === 'rejected' ? [null] : values);
    if (status === 'rejected') this.#errors.set(position, values[0]);
    if (this.#indexes)
      putAt(
        this.#indexes,
        position,
        values.map((_, place) => index + place),
      );
    if (typeof tasks === 'function') this.#unparsed.push({ position, tasks });
    else if (tasks) putAt(this.#tasks!, position, tasks);
  }

  /** With `null` for a failed task. */
  results(): unknown[] {
    return this.#values;
  }

  pairs(): [unknown, unknown][] {
    return this.#values.map((value, position) => [this.#taskAt(position), value]);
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
    if (this.#unparsed.length > 0)
      for (const { position, tasks } of this.#unparsed.splice(0)) putAt(this.#tasks!, position, tasks());
    return this.#tasks ? this.#tasks[position] : this.source.items?.[this.#indexAt(position)];
  }
}
