import PQueue from 'p-queue';

/** Enough to keep Node's four threads busy with syncs. Each step may hold a descriptor. */
const CONCURRENCY = 16;

/** Runs the steps of each draft in turn, and those of several drafts side by side. After one has failed, no other runs. */
export class DraftQueue {
  /** How many outcomes the steps that are not done yet hold, and their size. */
  count = 0;
  bytes = 0;
  readonly #queue = new PQueue({ concurrency: CONCURRENCY });
  /** The last step of each draft that has any left. */
  readonly #last = new Map<object, Promise<void>>();
  #failure: { error: unknown } | undefined;

  constructor(private readonly onError: (error: unknown) => void) {}

  /** It never rejects. */
  add(draft: object, weight: { count: number; bytes: number }, step: () => Promise<void>): Promise<void> {
    this.count += weight.count;
    this.bytes += weight.bytes;
    const run = async (): Promise<void> => {
      try {
        if (!this.#failure) await step();
      } catch (error) {
        this.#failure ??= { error };
        this.onError(error);
      }
      this.count -= weight.count;
      this.bytes -= weight.bytes;
      if (this.#last.get(draft) === done) this.#last.delete(draft);
    };
    const done: Promise<void> = (this.#last.get(draft) ?? Promise.resolve()).then(() => this.#queue.add(run));
    this.#last.set(draft, done);
    return done;
  }

  /** Resolves once all steps so far are done. Rejects if any has failed. */
  async drain(): Promise<void> {
    await Promise.all(this.#last.values());
    if (this.#failure) throw this.#failure.error;
  }
}
