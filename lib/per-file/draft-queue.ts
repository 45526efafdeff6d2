import PQueue from 'p-queue';

/** Enough to keep Node's four threads busy with syncs. Each step may hold a descriptor. */
const CONCURRENCY = 16;

/** Runs the steps of each draft in turn, and those of several drafts side by side. After one has failed, no other runs. */
export class DraftQueue {
  /** How many outcomes the steps that are not done yet hold, and their size. */
  count = 0;
  bytes = 0;
  /** It is made anew after each rest. Once a map has grown old, V8 keeps all that passes through it until a full collection. */
  #queue: PQueue | undefined;
  #stepCount = 0;
  readonly #whenIdle: (() => void)[] = [];
  #failure: { error: unknown } | undefined;

  constructor(private readonly onError: (error: unknown) => void) {}

  /** `after` is the step before it of the same draft. It never rejects. */
  async add(
    after: Promise<void> | undefined,
    weight: { count: number; bytes: number },
    step: () => Promise<void>,
  ): Promise<void> {
    this.count += weight.count;
    this.bytes += weight.bytes;
    if (this.#stepCount++ === 0) this.#queue = new PQueue({ concurrency: CONCURRENCY });
    await after;
    try {
      await this.#queue!.add(() => (this.#failure ? Promise.resolve() : step()));
    } catch (error) {
      this.#failure ??= { error };
      this.onError(error);
    }
    this.count -= weight.count;
    this.bytes -= weight.bytes;
    if (--this.#stepCount === 0) for (const resolve of this.#whenIdle.splice(0)) resolve();
  }

  /** Resolves once no step is left. Rejects if any has failed. */
  async drain(): Promise<void> {
    if (this.#stepCount > 0) await new Promise<void>((resolve) => this.#whenIdle.push(resolve));
    if (this.#failure) throw this.#failure.error;
  }
}
