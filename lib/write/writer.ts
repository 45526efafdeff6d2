import { toOutputError } from './fault.js';
import type { Mark, Target } from './target.js';

/** Does all that touches the output and the rejects, one step after another. After a step has failed, no other runs. */
export class Writer {
  /** Handed over, and not yet written. */
  queuedBytes = 0;
  #steps: Promise<unknown> = Promise.resolve();

  constructor(private readonly targets: readonly Target[]) {}

  /** Has `step` follow all that was asked for before. Once one has failed, each rejects with that error. */
  next<T>(step: () => Promise<T>): Promise<T> {
    const result = this.#steps.then(step);
    this.#steps = result;
    return result;
  }

  /** Calls `step` for the output and then for the rejects, if there are any. */
  async each<T>(step: (target: Target, place: number) => Promise<T>): Promise<T[]> {
    const results: T[] = [];
    for (const [place, target] of this.targets.entries()) {
      try {
        results.push(await step(target, place));
      } catch (error) {
        throw toOutputError(target.name, error);
      }
    }
    return results;
  }

  append(output: Buffer, rejects = ''): Promise<void> {
    const pieces = [output, Buffer.from(rejects)];
    const size = output.length + rejects.length;
    this.queuedBytes += size;
    return this.next(async () => {
      await this.each(async (target, place) => pieces[place]!.length > 0 && target.write(pieces[place]!));
      this.queuedBytes -= size;
    });
  }

  /** `save` is called once the disk has all that was appended, and before anything more is. */
  sync(save: (marks: Mark[]) => Promise<void>): Promise<void> {
    return this.next(async () => save(await this.each((target) => target.sync())));
  }

  /** The output comes last, so that whoever sees it finds its rejects too. */
  publish(): Promise<void> {
    return this.next(async () => {
      for (const last of this.targets.toReversed())
        await this.each(async (target) => target === last && target.publish());
    });
  }

  abort(reason: unknown): void {
    for (const target of this.targets) target.abort(reason);
  }

  async close(keepsPartial: boolean): Promise<void> {
    await this.#steps.catch(() => undefined);
    await this.each((target) => target.close(keepsPartial));
  }
}
