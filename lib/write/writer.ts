import { orUndefined } from '../codec/or-undefined.js';
import { OutputError } from '../errors.js';
import { partialFileOf } from './paths.js';
import { isUnplaced, toOutputError } from './targets/errors.js';
import type { Mark, Target } from './targets/target.js';

/** More is written piece by piece, since a stream copies all that one call gives it. */
const MAX_WRITEV_BYTES = 16 * 1024 * 1024;

/** Does all that touches the output and the rejects, one step after another. After a step has failed, no other runs. */
export class Writer {
  /** How many bytes have been appended, and are not yet written. */
  queuedBytes = 0;
  #steps = Promise.resolve();
  /** Those whose partial files stay, even without a checkpoint. */
  readonly #kept = new Set<Target>();
  #abort: { reason: unknown } | undefined;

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
        throw target.passesErrors || (this.#abort && error === this.#abort.reason)
          ? error
          : toOutputError(target.name, error);
      }
    }
    return results;
  }

  /** As `each`, but after all that was asked for before. */
  nextForEach(step: (target: Target, place: number) => unknown, targets = this.targets): Promise<void> {
    return this.next(async () => void (await this.each(step, targets)));
  }

  /** The pieces must stay as they are until this resolves. */
  async append(output: readonly Buffer[], rejects = ''): Promise<void> {
    const piecesByPlace = [output.filter(({ length }) => length > 0), rejects ? [Buffer.from(rejects)] : []];
    const size = output.reduce((sum, { length }) => sum + length, rejects.length);
    this.queuedBytes += size;
    await this.nextForEach(async (target, place) => {
      const pieces = piecesByPlace[place]!;
      if (target.writev && pieces.length > 1 && size <= MAX_WRITEV_BYTES) return target.writev(pieces);
      for (const piece of pieces) await target.write(piece);
    });
    this.queuedBytes -= size;
  }

  /** `save` is called once the disk has all that was appended, and before anything more is. `isKept` is as for a target. */
  sync(save: (marks: Mark[]) => Promise<void> | void, isKept = false): Promise<void> {
    return this.next(async () => save(await this.each((target) => target.sync!(isKept))));
  }

  /** Adds these lines to the rejects, and leaves those as a whole partial file or an ended stream, though the run fails. */
  finishRejects(lines: string, isStream: boolean): Promise<void> {
    const rejects = this.targets.slice(1);
    for (const target of rejects) this.#kept.add(target);
    return this.nextForEach(async (target) => {
      if (lines) await target.write(Buffer.from(lines));
      await target.end?.();
      await target.prepare();
      if (isStream) await target.publish(false);
    }, rejects);
  }

  /** The output comes last, so that whoever sees it finds its rejects too. If it cannot be shown, they are taken back. */
  publish(): Promise<void> {
    const [output, ...rejects] = this.targets;
    return this.next(async () => {
      let isAtRejects = false;
      try {
        await this.each((target) => target.ready?.(), [output!]);
        isAtRejects = true;
        await this.each((target) => target.publish(true), rejects);
        isAtRejects = false;
        await this.each((target) => target.publish(false), [output!]);
      } catch (error) {
        for (const target of rejects) orUndefined(() => target.undo?.());
        if (isUnplaced(error)) throw this.#keepFinished(error, this.targets);
        throw isAtRejects && error instanceof OutputError ? this.#keepFinished(error, [output!]) : error;
      }
    });
  }

  abort(reason: unknown): void {
    this.#abort = { reason };
    for (const target of this.targets) target.abort?.(reason);
  }

  /** It never rejects: the files are as the run's outcome says, whether or not all of them can be tidied away. */
  async close(keepsPartial: boolean): Promise<void> {
    await this.#steps.catch(() => undefined);
    for (const target of this.targets)
      await (async () => target.close(keepsPartial || this.#kept.has(target)))().catch(() => undefined);
  }

  /** Hours of work must not be lost for the sake of a name. */
  #keepFinished({ message, cause }: OutputError, targets: readonly Target[]): OutputError {
    for (const target of targets) this.#kept.add(target);
    const files = targets.flatMap(({ name, keptPath }) => keptPath ?? partialFileOf(name) ?? []);
    const kept =
      files.length > 0
        ? ` The finished work is kept in ${files.join(' and ')}. Move it into place, or mend the cause and run the job again.`
        : '';
    return new OutputError(message + kept, { cause });
  }
}
