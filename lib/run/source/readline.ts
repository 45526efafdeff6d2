import type { Interface } from 'node:readline';
import type { Warn } from '../../protocol/messages.js';

/** The parts of a readline interface that show how far it is. */
interface Lines {
  closed?: boolean;
  terminal?: boolean;
  input?: { readableDidRead?: boolean };
  listenerCount(event: string): number;
}

const REMEDY =
  'readline reads at once and keeps nothing for later, so let no `await` come between createInterface and the run. ' +
  'Safest is to call it inside a generator: async function* lines() { yield* createInterface({ input }); }';

function isLines(tasks: object): tasks is Lines {
  return 'question' in tasks && 'input' in tasks && 'listenerCount' in tasks;
}

/** Whether `tasks` is a readline interface of Node's own, on which nothing has happened yet. */
function isUntouched(tasks: AsyncIterable<unknown>): tasks is Interface {
  if (!isLines(tasks) || tasks.closed || tasks.terminal || tasks.input?.readableDidRead !== false)
    return false;
  const { prototype } = process.getBuiltinModule('node:readline').Interface;
  return tasks[Symbol.asyncIterator] === prototype[Symbol.asyncIterator] && tasks.listenerCount('line') === 0;
}

/** Takes the iterator of `tasks`. Throws or warns if that is a readline interface that has dropped lines. */
export function iterateAsync(tasks: AsyncIterable<unknown>, warn: Warn): AsyncIterator<unknown> {
  if (isUntouched(tasks)) return new LineReader(tasks);
  const listeners = isLines(tasks) ? tasks.listenerCount('line') : 0;
  const iterator = tasks[Symbol.asyncIterator]();
  // If no listener was added, the iterator existed already, and has kept the lines since then.
  if (!isLines(tasks) || tasks.listenerCount('line') === listeners) return iterator;
  const hasRead = !tasks.terminal && tasks.input?.readableDidRead === true;
  // From a pipe or a socket, the program may have taken the first lines itself, and the rest may be yet to come.
  const isFile = hasRead && tasks.input !== undefined && 'path' in tasks.input;
  if (tasks.closed || isFile) {
    void iterator.return?.();
    throw new TypeError(
      `"tasks" is a readline interface that has ${tasks.closed ? 'closed' : 'dropped lines'} already. ${REMEDY}`,
    );
  }
  if (hasRead)
    warn({
      cause: 'readline',
      message: `"tasks" is a readline interface that may have dropped lines already. ${REMEDY}`,
    });
  return iterator;
}

/** How much text may wait before the input is paused. Each line counts for a little more than its length. */
const MAX_WAITING = 512 * 1024;
const LINE_WEIGHT = 32;

type Step = IteratorResult<string, undefined>;

/**
 * Stands in for the async iterator of a readline interface. Node's own reads 1,024 lines ahead however long they are,
 * which can fill the heap while the workers are busy. This one bounds the text that waits.
 */
export class LineReader implements AsyncIterableIterator<string> {
  #lines: string[] = [];
  #head = 0;
  #weight = 0;
  #state: 'flowing' | 'paused' | 'ended' | { error: unknown } = 'flowing';
  readonly #readers: ((step: Promise<Step>) => void)[] = [];

  constructor(private readonly readline: Interface) {
    readline.on('line', this.#onLine).on('close', this.#onClose).on('error', this.#onError);
    // As with Node's own, all who iterate share one iterator, so that no line is given twice.
    Object.defineProperty(readline, Symbol.asyncIterator, {
      value: () => this,
      configurable: true,
      writable: true,
    });
  }

  /** Gives nothing if no line is waiting. */
  take(): string | undefined {
    if (this.#head === this.#lines.length) return undefined;
    const line = this.#lines[this.#head++]!;
    this.#weight -= line.length + LINE_WEIGHT;
    if (2 * this.#head >= this.#lines.length) this.#dropTaken();
    return line;
  }

  next(): Promise<Step> {
    const [value, state] = [this.take(), this.#state];
    if (value !== undefined) return Promise.resolve({ done: false, value });
    if (state === 'flowing' || state === 'paused')
      return new Promise((resolve) => this.#readers.push(resolve));
    this.#state = 'ended';
    return state === 'ended'
      ? Promise.resolve({ done: true, value: undefined })
      : Promise.reject(state.error);
  }

  return(): Promise<Step> {
    this.#onClose();
    return Promise.resolve({ done: true, value: undefined });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #dropTaken(): void {
    this.#lines = this.#lines.slice(this.#head);
    this.#head = 0;
    if (this.#state !== 'paused' || this.#weight > MAX_WAITING) return;
    this.#state = 'flowing';
    this.readline.resume();
  }

  readonly #onLine = (line: string): void => {
    if (this.#readers.length > 0)
      return this.#readers.shift()?.(Promise.resolve({ done: false, value: line }));
    this.#lines.push(line);
    this.#weight += line.length + LINE_WEIGHT;
    if (this.#state !== 'flowing' || this.#weight <= MAX_WAITING) return;
    this.#state = 'paused';
    this.readline.pause();
  };

  readonly #onClose = (): void => this.#end('ended');
  readonly #onError = (error: unknown): void => this.#end({ error });

  #end(state: 'ended' | { error: unknown }): void {
    this.#state = state;
    this.readline.off('line', this.#onLine).off('close', this.#onClose).off('error', this.#onError);
    for (const answer of this.#readers.splice(0)) answer(this.next());
  }
}
