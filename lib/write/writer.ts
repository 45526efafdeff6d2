import { toOutputError } from './fault.js';
import type { Mark, Target } from './target.js';

/** Does all that touches the output and the rejects, one step after another. After a step has failed, no other runs. */
export class Writer {
  /** How many bytes have been appended, and are not yet written. */
  queuedBytes = 0;
  #steps = Promise.resolve();

  constructor(readonly targets: readonly Target[]) {}

  /** Has `step` follow all that was asked for before. Once one has failed, each rejects with that error. */
  next(step: () => Promise<void> | void): Promise<void> {
    return (this.#steps = this.#steps.then(step));
  }

  /** Calls `step` for the output, whose `place` is 0, and then for the rejects, if there are any. */
  async each<T>(step: (target: Target, place: number) => T, targets = this.targets): Promise<Awaited<T>[]> {
    const results: Awaited<T>[] = [];
    for (const [place, target] of targets.entries()) {
      try {
        results.push(await step(target, place));
      } catch (error) {
        throw toOutputError(target.name, error);
      }
    }
    return results;
  }

  /** As `each`, but after all that was asked for before. */
  nextForEach(step: (target: Target, place: number) => unknown, targets = this.targets): Promise<void> {
    return this.next(async () => void (await this.each(step, targets)));
  }

  async append(output: Buffer, rejects = ''): Promise<void> {
    const pieces = [output, Buffer.from(rejects)];
    const size = output.length + rejects.length;
    this.queuedBytes += size;
    await this.nextForEach((target, place) => pieces[place]!.length > 0 && target.write(pieces[place]!));
    this.queuedBytes -= size;
  }

  /** `save` is called once the disk has all that was appended, and before anything more is. */
  sync(save: (marks: Mark[]) => Promise<void>): Promise<void> {
    return this.next(async () => save(await this.each((target) => target.sync!())));
  }

  /** The output comes last, so that whoever sees it finds its rejects too. */
  publish(): Promise<void> {
    return this.nextForEach((target) => target.publish(), this.targets.toReversed());
  }

  abort(reason: unknown): void {
    for (const target of this.targets) target.abort?.(reason);
  }

  async close(keepsPartial: boolean): Promise<void> {
    await this.#steps.catch(() => undefined);
    await this.each((target) => target.close(keepsPartial));
  }
}
