import { orUndefined } from '../codec/or-undefined.js';
import type { StorePlan } from '../run/store/store.js';
import type { Clock } from '../support/clock.js';
import { isStream, partialFileOf, targetFor } from '../write/paths.js';
import type { Target } from '../write/targets/target.js';
import { LAST_WRITES_MS } from '../write/write-store.js';
import { Writer } from '../write/writer.js';
import type { FileOutput } from './output.js';
import type { FileTable } from './table/table.js';

/** Takes an output and its rejects from their opening to their publishing, as a `Writer` does for any other job. */
export class Publisher {
  /** Where the rejects of a failed run lie. */
  keptRejects: string | undefined;
  readonly #writer: Writer;
  /** What `prepare` was given. */
  #table: FileTable | undefined;
  #columns: readonly string[] | undefined;
  #cancelAbort: (() => void) | undefined;
  #isReleased = false;

  constructor(
    private readonly plan: StorePlan,
    output: FileOutput,
    private readonly clock: Clock,
  ) {
    const { rejects, spec } = plan;
    const path = output.folder ?? output.path;
    const others = rejects === undefined ? [] : [targetFor('rejects', rejects, false, spec.warn, path)];
    this.#writer = new Writer([this.#asTarget(output), ...others]);
  }

  get queuedBytes(): number {
    return this.#writer.queuedBytes;
  }

  async open(): Promise<void> {
    await this.#writer.each((target) => target.open());
  }

  begin(): Promise<void> {
    return this.#writer.nextForEach((target) => target.begin?.(undefined));
  }

  addRejects(lines: string): Promise<void> {
    return this.#writer.append([], lines);
  }

  /** Every file is done. `columns` are the inferred ones. */
  async prepare(table: FileTable | undefined, columns: readonly string[] | undefined): Promise<void> {
    [this.#table, this.#columns] = [table, columns];
    await this.#writer.nextForEach((target) => target.end?.());
    await this.#writer.nextForEach((target) => target.prepare());
  }

  publish(): Promise<void> {
    return this.#writer.publish();
  }

  /** Adds these last lines, and leaves the rejects whole although the run fails. */
  async finishRejects(lines: string): Promise<void> {
    const { rejects } = this.plan;
    const path = typeof rejects === 'string' && !isStream(rejects) ? rejects : undefined;
    await this.#writer.finishRejects(lines, path === undefined);
    this.keptRejects = path;
  }

  abort(reason: unknown): void {
    if (!this.#isReleased)
      this.#cancelAbort ??= this.clock.after(LAST_WRITES_MS, () => this.#writer.abort(reason));
  }

  async release(): Promise<void> {
    await this.#writer.close(false);
    this.keptRejects &&= partialFileOf(this.keptRejects) ?? this.keptRejects;
    this.#isReleased = true;
    this.#cancelAbort?.();
  }

  #asTarget(output: FileOutput): Target {
    return {
      name: output.name,
      passesErrors: output.passesErrors ?? false,
      open: () => output.open(),
      write: () => Promise.resolve(),
      prepare: () => output.prepare(this.#table, this.#columns),
      ready: async () => output.ready?.(),
      publish: async () => {
        const { updated, published } = await output.publish(this.#table);
        // The output is in place. If the table cannot note that, the next run only does these steps again.
        orUndefined(() => this.#table?.commit(updated, published));
      },
      abort: (reason) => output.abort?.(reason),
      close: (keepsPartial) => output.close(keepsPartial),
    };
  }
}
