import type { Plan } from './plan.js';
import type { Run } from './run.js';
import { MAX_AHEAD_BYTES, putAt, READER_LEFT, type Settled, type Sink, toOutcome } from './sink.js';

/** A run that has been started. */
export interface Producer {
  /** It is missing if the run was refused. */
  readonly run?: Pick<Run, 'refillSoon' | 'stop'>;
  /** Rejects with what ended the run. */
  readonly ended: Promise<void>;
}

export interface StreamOptions {
  /** Whether the reader gets outcomes, or only the results of the tasks that succeed. */
  gives: 'outcomes' | 'results';
  isOrdered: boolean;
  start: () => Producer;
}

/** How far a stream pulls ahead of its reader. More outcomes would outlive V8's young generation, and raise the peak memory. */
const MAX_AHEAD_TASKS = 24_000;
const AHEAD_PER_WORKER = 6000;

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

/**
 * Holds outcomes until they are read. A generator would not do: its `return` waits behind a pending `next`,
 * so a reader could not leave while a task hangs.
 */
export class OutcomeStream implements Sink {
  heldCount = 0;
  heldBytes = 0;
  readonly isStreaming = true;
  /** In the order of reading, with a gap for each outcome that has yet to come. */
  #slots: (Settled | undefined)[] = [];
  /** How many outcomes were read before the first slot. */
  #base = 0;
  /** The slot that is read next. */
  #head = 0;
  readonly #readers: ((step: Promise<IteratorResult<unknown>>) => void)[] = [];
  #producer: Producer | undefined;
  #state: 'open' | 'complete' | 'closed' | { error: unknown } = 'open';

  constructor(
    private readonly plan: Plan,
    private readonly options: StreamOptions,
  ) {}

  get awaitedPosition(): number {
    return this.options.isOrdered && !this.#slots[this.#head] ? this.#base + this.#head : -1;
  }

  get needsTasks(): boolean {
    return this.options.gives === 'outcomes';
  }

  lookAhead(parallelism: number): { count: number; bytes: number } {
    return { count: Math.min(MAX_AHEAD_TASKS, AHEAD_PER_WORKER * parallelism), bytes: MAX_AHEAD_BYTES };
  }

  accept(settled: Settled): void {
    if (this.#state !== 'open') return;
    if (this.options.isOrdered) putAt(this.#slots, settled.position - this.#base, settled);
    else if (this.#isWithheld(settled)) return;
    else this.#slots.push(settled);
    this.heldCount++;
    this.heldBytes += settled.weight;
  }

  flush(): void {
    for (let step; this.#readers.length > 0 && (step = this.#read());) this.#readers.shift()?.(step);
  }

  /** The only part that the user sees. */
  iterator(): AsyncIterableIterator<unknown> {
    return {
      next: () => this.#next(),
      return: () => this.#leave(),
      [Symbol.asyncIterator](): AsyncIterableIterator<unknown> {
        return this;
      },
    };
  }

  #next(): Promise<IteratorResult<unknown>> {
    if (!this.#producer && this.#state === 'open') this.#start();
    const step = this.#readers.length === 0 ? this.#read() : undefined;
    return step ?? new Promise((resolve) => this.#readers.push(resolve));
  }

  #start(): void {
    const end = (state: 'complete' | { error: unknown }): void => {
      if (this.#state === 'open') this.#state = state;
      this.flush();
    };
    this.#producer = this.plan.inCallerContext(this.options.start);
    this.#producer.ended.then(
      () => end('complete'),
      (error: unknown) => end({ error }),
    );
  }

  async #leave(): Promise<IteratorResult<unknown>> {
    const wasOpen = this.#state === 'open';
    this.#close();
    this.flush();
    if (!this.#producer && wasOpen) await this.plan.inCallerContext(() => this.plan.source.close());
    const wasRunning = this.#producer?.run?.stop(READER_LEFT);
    await this.#producer?.ended.catch((error: unknown) => {
      if (wasRunning && error !== READER_LEFT) throw error;
    });
    return DONE;
  }

  #close(): void {
    this.#state = 'closed';
    this.#slots = [];
  }

  /** Gives nothing if the reader has to wait. */
  #read(): Promise<IteratorResult<unknown>> | undefined {
    const [{ signal }, { gives }] = [this.plan, this.options];
    let head = this.#slots[this.#head];
    for (; head && !this.#isWithheld(head) && !signal?.aborted; head = this.#slots[this.#head]) {
      this.#advance();
      this.heldCount--;
      this.heldBytes -= head.weight;
      this.#producer?.run?.refillSoon();
      if (gives === 'results' && head.status === 'rejected') continue;
      const value =
        gives === 'results' ? head.value : toOutcome(head.index, head.task, head.status, head.value);
      return Promise.resolve({ done: false, value });
    }
    // If a complete run has an outcome that cannot be read, the signal has aborted since, and the reader must hear of it.
    const state = this.#state === 'complete' && head ? { error: signal?.reason as unknown } : this.#state;
    if (state === 'open') return undefined;
    this.#close();
    return typeof state === 'object' ? Promise.reject(state.error) : Promise.resolve(DONE);
  }

  /** With `stopOnError` a failure is never read as an outcome. The reader gets it as the run's error, once that has ended. */
  #isWithheld({ status }: Settled): boolean {
    return this.plan.stopOnError && status === 'rejected';
  }

  #advance(): void {
    this.#slots[this.#head++] = undefined;
    if (2 * this.#head < this.#slots.length) return;
    this.#slots = this.#slots.slice(this.#head);
    this.#base += this.#head;
    this.#head = 0;
  }
}
