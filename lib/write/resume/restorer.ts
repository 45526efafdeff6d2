import { Results, ResultsWriter } from '../../protocol/results.js';
import { appendRange, eachTaskOf, type EncodedTask, sliceOf, type TaskRange } from '../../protocol/tasks.js';
import type { Receipt, StorePlan } from '../../run/store/store.js';
import { members } from '../../support/ranges.js';
import { Tally } from '../tally.js';
import type { WaitingOutput } from '../waiting-output.js';
import type { AheadFile, SavedOutcome } from './ahead-file.js';
import { InputComparison, InputHash } from './input-comparison.js';
import type { Commit, Point, WriteCheckpoint } from './write-checkpoint.js';

export interface RestorerParts {
  readonly plan: Pick<StorePlan, 'stopOnError' | 'rejects' | 'spec'>;
  readonly checkpoint: WriteCheckpoint;
  readonly ahead: AheadFile | undefined;
  /** It takes the outcomes that a pause has saved. */
  readonly waiting: WaitingOutput;
  /** The input is as it was, so the output goes on from `point`. `hasGrown`: that is the point before the last record. */
  onMatch(point: Point, hasGrown: boolean): void;
}

interface HeldTotal {
  readonly saved: SavedOutcome;
  readonly ranges: TaskRange[];
  count: number;
}

/** Finds out which of a run's tasks an earlier run has done: those that its commit counts, and those that a pause has saved. */
export class Restorer {
  /** How many tasks are likely to be restored. */
  readonly count: number;
  readonly #hash = new InputHash();
  /** There is one until the tasks that the commit counts have been pulled again. */
  #comparison: InputComparison | undefined;
  /** A saved total, and those of its tasks that have come. They get no receipt until all can be compared. */
  #held: HeldTotal | undefined;

  constructor(
    private readonly commit: Commit,
    private readonly parts: RestorerParts,
  ) {
    const { tally, ahead, open } = commit;
    if (ahead) parts.ahead?.load(ahead, tally.count);
    if (tally.count > 0) this.#comparison = new InputComparison(tally, open?.length);
    this.count = tally.count + (parts.ahead?.unclaimedCount ?? 0);
  }

  /** While this holds, the output must stay as it is. */
  get isComparing(): boolean {
    return this.#comparison !== undefined;
  }

  get mayRestore(): boolean {
    return this.isComparing || !!this.parts.ahead?.unclaimedCount;
  }

  /** Tasks come in input order. */
  *restore(range: TaskRange): Generator<Receipt> {
    const committed = Math.min(range.count, this.#comparison?.leftCount ?? 0);
    if (committed > 0) yield* this.#compare(sliceOf(range, 0, committed));
    const rest = sliceOf(range, committed);
    if (this.parts.ahead?.unclaimedCount) for (const task of eachTaskOf([rest])) yield* this.#claim(task);
    else if (rest.count > 0) yield { kind: 'missing', tasks: rest };
  }

  /** The tasks that were held for a total have to run after all. */
  releaseHeld(): Receipt[] {
    return this.#takeHeld().map((tasks) => ({ kind: 'missing', tasks }));
  }

  /** The input has ended. Throws if it had fewer tasks than the commit counts. */
  checkEnd(): void {
    if (this.isComparing) throw this.parts.checkpoint.otherInput(this.commit.tally.count, 'ends before');
  }

  /** For tasks that the commit counts. Once the last of them has come, it throws if they are not the same as then. */
  *#compare(tasks: TaskRange): Generator<Receipt> {
    const { commit, parts } = this;
    const match = this.#comparison!.add(tasks);
    if (match === 'undecided') return void (yield { kind: 'restored', tasks, succeeded: 0, failed: 0 });
    if (match === 'different') throw parts.checkpoint.otherInput(commit.tally.count, 'is different');

    // The earlier run may have had another layout. From here on, the sums are those of this one.
    const { pulled, beforeLast } = this.#comparison!;
    Object.assign(commit.tally, { low: pulled.low, high: pulled.high });
    if (commit.open) Object.assign(commit.open.before.tally, beforeLast);
    const hasGrown = match === 'grown';
    const [point, count] = hasGrown ? [commit.open!.before, tasks.count - 1] : [commit, tasks.count];
    const { succeeded, failed } = point.tally;
    this.#comparison = undefined;
    parts.onMatch(point, hasGrown);
    parts.checkpoint.reviewFailures(point);
    const failedIndexes = members(point.failedRanges ?? []);
    yield {
      kind: 'restored',
      tasks: sliceOf(tasks, 0, count),
      succeeded,
      failed,
      causes: point.causes,
      failedIndexes,
    };
    if (hasGrown) yield { kind: 'missing', tasks: sliceOf(tasks, count) };
  }

  /** A task that has changed since its outcome was saved simply runs again, since nothing of it is in the output. */
  #claim(task: EncodedTask): Iterable<Receipt> {
    const { plan, ahead, waiting } = this.parts;
    const first = ahead!.peek(task.position);
    if (first?.kind === 'total') this.#held = { saved: first, ranges: [], count: 0 };
    if (this.#held) return this.#hold(task, this.#held);
    const missing: Receipt[] = [{ kind: 'missing', tasks: task }];
    const saved = ahead!.claim(task.position);
    if (!saved) return missing;
    const { low, high } = this.#hash.of(task);
    if (saved.low !== low || saved.high !== high) return missing;
    const { kind, bytes } = saved;
    if (kind !== 'failure') {
      const result = new ResultsWriter().append(bytes, 0, bytes.length, kind === 'text' ? saved : undefined);
      return waiting.addEach(task, result.take(), 'restored');
    }
    if (plan.stopOnError || (plan.rejects !== undefined && bytes.length === 0)) return missing;
    waiting.addFailure(task, plan.rejects === undefined ? '' : bytes.toString());
    return [
      {
        kind: 'restored',
        tasks: task,
        succeeded: 0,
        failed: 1,
        failedIndexes: plan.spec.fold && [task.index],
      },
    ];
  }

  #hold(task: EncodedTask, held: HeldTotal): Receipt[] {
    const { saved, ranges } = held;
    appendRange(ranges, task);
    if (++held.count < saved.written) return [];
    const hashes = ranges.map((tasks) => ({ written: 0, ...this.#hash.of(tasks) }));
    const sum = new Tally();
    for (const hash of hashes) sum.add({ succeeded: 0, failed: 0, ...hash });
    // A record that may still grow needs a total of its own.
    const mayGrow = held.count > 1 && task.block.unterminated === 'last';
    if (sum.low !== saved.low || sum.high !== saved.high || mayGrow) return this.releaseHeld();
    return this.#takeHeld().map((tasks, place) => {
      const share = Results.ofTotal(tasks.count, place === 0 ? saved.bytes : Buffer.alloc(0), hashes[place]!);
      return this.parts.waiting.addText(tasks, share, 'restored');
    });
  }

  #takeHeld(): TaskRange[] {
    const held = this.#held;
    this.#held = undefined;
    if (held) this.parts.ahead!.claim(held.saved.position);
    return held?.ranges ?? [];
  }
}
