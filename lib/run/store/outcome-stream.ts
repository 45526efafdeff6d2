import type { Plan } from '../job/plan.js';
import type { Run } from '../run.js';
import { READER_LEFT } from '../run-state.js';
import { valuesOf } from '../source/source.js';
import { MAX_AHEAD_BYTES, type Settled, type Sink, toOutcome } from './sink.js';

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
  /** By how many outcomes are read before their first. */
  readonly #waiting = new Map<number, Settled>();
  #acceptedCount = 0;
  #readCount = 0;
  /** The range that is being read, its tasks, and the place of its next outcome. */
  #head: Settled | undefined;
  #headTasks: unknown[] | undefined;
  #place = 0;
  readonly #readers: ((step: Promise<IteratorResult<unknown>>) => void)[] = [];
  #producer: Producer | undefined;
  #state: 'open' | 'complete' | 'closed' | { error: unknown } = 'open';

  constructor(
    private readonly plan: Plan,
    private readonly options: StreamOptions,
  ) {}

  get awaitedPosition(): number {
    return this.options.isOrdered && !this.#peek() ? this.#readCount : -1;
  }

  get needsTasks(): boolean {
    return this.options.gives === 'outcomes';
  }

  lookAhead(parallelism: number): { count: number; bytes: number } {
    return { count: Math.min(MAX_AHEAD_TASKS, AHEAD_PER_WORKER * parallelism), bytes: MAX_AHEAD_BYTES };
  }

  accept(settled: Settled): void {
    if (this.#state !== 'open') return;
    const { isOrdered } = this.options;
    if (!isOrdered && this.#isWithheld(settled)) return;
    this.#waiting.set(isOrdered ? settled.position : this.#acceptedCount, settled);
    this.#acceptedCount += settled.values.length;
    this.heldCount += settled.values.length;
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
    this.#waiting.clear();
    this.#head = this.#headTasks = undefined;
  }

  /** Gives nothing if the reader has to wait. */
  #read(): Promise<IteratorResult<unknown>> | undefined {
    const [{ signal }, { gives }] = [this.plan, this.options];
    let head = this.#peek();
    for (; head && !this.#isWithheld(head) && !signal?.aborted; head = this.#peek()) {
      const place = this.#place;
      let value = head.values[place];
      if (gives === 'outcomes')
        value = toOutcome(
          head.index + place,
          (this.#headTasks ??= valuesOf(head.tasks!))[place],
          head.status,
          value,
        );
      this.#advance(head);
      if (gives === 'results' && head.status === 'rejected') continue;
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

  #peek(): Settled | undefined {
    if (this.#head) return this.#head;
    this.#head = this.#waiting.get(this.#readCount);
    this.#waiting.delete(this.#readCount);
    return this.#head;
  }

  #advance({ values, weight }: Settled): void {
    const share = Math.floor(weight / values.length);
    values[this.#place++] = undefined;
    this.#readCount++;
    this.heldCount--;
    this.heldBytes -= share;
    this.#producer?.run?.refillSoon();
    if (this.#place < values.length) return;
    this.heldBytes -= weight % values.length;
    this.#head = this.#headTasks = undefined;
    this.#place = 0;
  }
}
