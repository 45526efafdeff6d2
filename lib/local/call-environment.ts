import type { Environment } from '../protocol/messages.js';
import { withThreadShare } from './threads.js';
import type { Dependencies } from './worker/dependencies.js';

/**
 * Node can tell that a variable has changed only by reading them all, which takes about as long as a small call. So in
 * an unbroken stream of calls, once this many have found no change, a reading serves for `READING_MS`.
 * A change, or a break of that length, ends the stream.
 */
const CAREFUL_CALLS = 1000;
const READING_MS = 10;

/** Gives single calls their environment, with the threads shared among all of the pool's workers. */
export class CallEnvironment {
  #last: { plain: Environment; poolSize: number; shared: Environment } | undefined;
  #unchangedCount = 0;
  #readAt = -Infinity;
  #calledAt = -Infinity;

  constructor(private readonly deps: Dependencies) {}

  /** It is the same object while nothing has changed. */
  current(poolSize: number): Environment {
    const { clock, cpuCount } = this.deps;
    const last = this.#last?.poolSize === poolSize ? this.#last : undefined;
    const now = clock.now();
    if (now - this.#calledAt >= READING_MS) this.#unchangedCount = 0;
    this.#calledAt = now;
    if (last && this.#unchangedCount >= CAREFUL_CALLS && now - this.#readAt < READING_MS) return last.shared;
    this.#readAt = now;
    const plain = this.deps.environment();
    if (last?.plain === plain) {
      this.#unchangedCount++;
      return last.shared;
    }
    this.#unchangedCount = 0;
    this.#last = { plain, poolSize, shared: withThreadShare(plain, { cpuCount, workerCount: poolSize }) };
    return this.#last.shared;
  }
}
