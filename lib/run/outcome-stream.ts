import type { Outcome } from '../errors.js';
import { READER_LEFT, type Sink, type Ticket, toOutcome } from './ticket.js';

/** What a stream needs from its run. */
export interface Producer {
  /** Rejects with what ended the run. */
  readonly ended: Promise<void>;
  refillSoon(): void;
  /** Gives false if the run was ending already. */
  stop(reason: unknown): boolean;
}

export interface StreamOptions {
  isOrdered: boolean;
  stopOnError: boolean;
  signal: AbortSignal | undefined;
  start(sink: Sink): Producer;
  /** Called instead, if the reader leaves before its first read. */
  abandon(): Promise<void>;
}

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

/**
 * Holds outcomes until they are read. It is no generator, whose `return` would have to wait
 * behind a pending `next`.
 */
export class OutcomeStream implements Sink {
  heldCount = 0;
  heldBytes = 0;
  readonly isStreaming = true;
  readonly #options: StreamOptions;
  /** In the order of reading. Tickets are added to `#back` and read from the end of `#front`. */
  #front: Ticket[] = [];
  #back: Ticket[] = [];
  readonly #readers: ((step: Promise<IteratorResult<Outcome>>) => void)[] = [];
  #producer: Producer | undefined;
  #state: 'open' | 'complete' | 'closed' | { error: unknown } = 'open';

  constructor(options: StreamOptions) {
    this.#options = options;
  }

  get awaitedIndex(): number {
    const head = this.#head();
    return head?.status === 'pending' ? head.index : -1;
  }

  expect(ticket: Ticket): void {
    if (this.#options.isOrdered && this.#state === 'open') this.#back.push(ticket);
  }

  accept(ticket: Ticket): void {
    if (this.#state !== 'open') return;
    if (!this.#options.isOrdered) {
      if (this.#isWithheld(ticket)) return;
      this.#back.push(ticket);
    }
    this.heldCount++;
    this.heldBytes += ticket.weight;
  }

  flush(): void {
    for (let step; this.#readers.length > 0 && (step = this.#read());) this.#readers.shift()?.(step);
  }

  /** The only part that the user sees. */
  iterator(): AsyncIterableIterator<Outcome> {
    return {
      next: () => this.#next(),
      return: () => this.#leave(),
      [Symbol.asyncIterator](): AsyncIterableIterator<Outcome> {
        return this;
      },
    };
  }

  #next(): Promise<IteratorResult<Outcome>> {
    if (!this.#producer && this.#state === 'open') this.#start();
    const step = this.#readers.length === 0 ? this.#read() : undefined;
    return step ?? new Promise((resolve) => this.#readers.push(resolve));
  }

  #start(): void {
    const end = (state: 'complete' | { error: unknown }): void => {
      if (this.#state === 'open') this.#state = state;
      this.flush();
    };
    this.#producer = this.#options.start(this);
    this.#producer.ended.then(
      () => end('complete'),
      (error: unknown) => end({ error }),
    );
  }

  async #leave(): Promise<IteratorResult<Outcome>> {
    const wasOpen = this.#state === 'open';
    this.#close();
    this.flush();
    if (!this.#producer && wasOpen) await this.#options.abandon();
    const wasRunning = this.#producer?.stop(READER_LEFT);
    await this.#producer?.ended.catch((error: unknown) => {
      if (wasRunning && error !== READER_LEFT) throw error;
    });
    return DONE;
  }

  #close(): void {
    this.#state = 'closed';
    this.#front = [];
    this.#back = [];
  }

  /** Gives nothing if the reader has to wait. */
  #read(): Promise<IteratorResult<Outcome>> | undefined {
    const head = this.#head();
    const { signal } = this.#options;
    if (head && head.status !== 'pending' && !this.#isWithheld(head) && !signal?.aborted) {
      this.#front.pop();
      this.heldCount--;
      this.heldBytes -= head.weight;
      this.#producer?.refillSoon();
      const value = toOutcome(head.index, head.task, head.status === 'fulfilled', head.value);
      return Promise.resolve({ done: false, value });
    }
    // The run may have been complete before the abort, with outcomes still unread.
    const state = this.#state === 'complete' && head ? { error: signal?.reason as unknown } : this.#state;
    if (state === 'open') return undefined;
    this.#close();
    return typeof state === 'object' ? Promise.reject(state.error) : Promise.resolve(DONE);
  }

  /** Such a failure is thrown once the run has stopped. */
  #isWithheld(ticket: Ticket): boolean {
    return this.#options.stopOnError && ticket.status === 'rejected';
  }

  #head(): Ticket | undefined {
    if (this.#front.length === 0 && this.#back.length > 0)
      [this.#front, this.#back] = [this.#back.reverse(), []];
    return this.#front.at(-1);
  }
}
