import { Readable } from 'node:stream';
import type { Warn } from '../../protocol/messages.js';
import { countMembers, nextMember, type Ranges, type Sequence, unite } from '../../support/ranges.js';
import { iterateAsync, LineReader } from './readline.js';

/** What `next` gives in the place of a task. */
export const SKIPPED: unique symbol = Symbol('skipped');
export const PENDING: unique symbol = Symbol('pending');
export const END: unique symbol = Symbol('end');

/** The user's tasks, one at a time, and only those that are selected. */
export interface TaskCursor {
  /** The tasks, if they are all known. */
  readonly items: readonly unknown[] | undefined;
  readonly total: number | undefined;
  /** The index of the task that was given last. */
  readonly index: number;
  /** Whether an async source has yet to answer. */
  readonly isPending: boolean;
  /** Throws what the user's source throws. After `PENDING`, it calls `wake` when there is more. */
  next(wake: () => void): unknown;
  close(): Promise<void>;
}

export function openCursor(
  tasks: Iterable<unknown> | AsyncIterable<unknown>,
  only: Sequence | undefined,
  warn: Warn,
): TaskCursor {
  if (
    Array.isArray(tasks) ||
    tasks instanceof Set ||
    (ArrayBuffer.isView(tasks) && Symbol.iterator in tasks)
  ) {
    // A copy, so that the caller may go on changing the list.
    const items: unknown[] = Array.isArray(tasks) ? tasks.slice() : [...(tasks as Iterable<unknown>)];
    const last = items.length - 1;
    return new ListCursor(
      items,
      only?.hasLast && last >= 0 ? unite(only.ranges, [last, last]) : only?.ranges,
    );
  }
  return new IteratorCursor(tasks, rangesOf(only), warn);
}

/** For tasks that are not all known. */
export function rangesOf(only: Sequence | undefined): Ranges | undefined {
  if (!only?.hasLast) return only?.ranges;
  throw new TypeError(
    '"only" has a lone "*", but the last of these tasks is not known. Write "n:*", or pass an array.',
  );
}

class ListCursor implements TaskCursor {
  readonly total: number;
  readonly isPending = false;
  index = -1;

  constructor(
    readonly items: readonly unknown[],
    private readonly only: Ranges | undefined,
  ) {
    this.total = only ? countMembers(only, items.length) : items.length;
  }

  next(): unknown {
    const index = this.only ? nextMember(this.only, this.index + 1) : this.index + 1;
    return index < this.items.length ? this.items[(this.index = index)] : END;
  }

  close(): Promise<void> {
    return Promise.resolve();
  }
}

type Arrival = { step: IteratorResult<unknown> } | { error: unknown };

export class IteratorCursor implements TaskCursor {
  readonly items = undefined;
  readonly total = undefined;
  index = -1;
  readonly #iterator: Iterator<unknown> | AsyncIterator<unknown>;
  readonly #isAsync: boolean;
  #state: 'idle' | 'pulling' | 'finished' | Arrival = 'idle';

  constructor(
    private readonly tasks: Iterable<unknown> | AsyncIterable<unknown>,
    private readonly only: Ranges | undefined,
    warn: Warn,
  ) {
    this.#isAsync = Symbol.asyncIterator in tasks;
    // The iterator is taken at once, since readline drops the lines that come before it exists.
    this.#iterator = Symbol.asyncIterator in tasks ? iterateAsync(tasks, warn) : tasks[Symbol.iterator]();
    // An error before the first pull would be uncaught. The iterator throws it again.
    if (tasks instanceof Readable) tasks.once('error', () => undefined);
  }

  get isPending(): boolean {
    return this.#state === 'pulling';
  }

  next(wake: () => void): unknown {
    const wanted = this.only ? nextMember(this.only, this.index + 1) : this.index + 1;
    if (wanted === Infinity || this.#state === 'finished') return END;
    const step = this.#step(wake);
    if (!step) return PENDING;
    if (step.done) return END;
    this.#state = 'idle';
    return ++this.index === wanted ? step.value : SKIPPED;
  }

  async close(): Promise<void> {
    const state = this.#state;
    if (state === 'finished') return;
    this.#state = 'finished';
    const closing = (async (): Promise<unknown> => this.#iterator.return?.())();
    // A stream's iterator does not destroy it before the first pull, or while one is pending.
    if (this.tasks instanceof Readable && (state === 'pulling' || this.index < 0)) this.tasks.destroy();
    // `return` queues behind a pending pull, which may never be answered.
    if (state === 'pulling') closing.catch(() => undefined);
    else await closing;
  }

  /** Sets the state to `finished`, since an iterator that has thrown or ended must not be closed. `next` undoes that for a task. */
  #step(wake: () => void): IteratorResult<unknown> | undefined {
    const state = this.#state;
    if (state === 'pulling') return undefined;
    this.#state = 'finished';
    if (typeof state === 'object') {
      if ('error' in state) throw state.error;
      return state.step;
    }
    const line = this.#iterator instanceof LineReader ? this.#iterator.take() : undefined;
    if (line !== undefined) return { done: false, value: line };
    const step = this.#iterator.next();
    if (!this.#isAsync) return step as IteratorResult<unknown>;
    this.#state = 'pulling';
    const arrive = (arrival: Arrival): void => {
      if (this.#state !== 'pulling') return;
      this.#state = arrival;
      wake();
    };
    Promise.resolve(step).then(
      (step) => arrive({ step }),
      (error: unknown) => arrive({ error }),
    );
    return undefined;
  }
}
