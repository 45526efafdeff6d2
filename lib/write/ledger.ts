import type { Warn } from '../protocol/messages.js';
import { FailureCauses, limitOf } from '../run/progress/causes.js';
import { extend } from '../support/ranges.js';
import type { ColumnArranger } from './arranger.js';
import type { Commit, Point } from './resume/write-checkpoint.js';
import { Tally } from './tally.js';
import type { Mark } from './targets/target.js';
import type { Finished } from './waiting-output.js';
import type { Writer } from './writer.js';

const STORED_CAUSES = 8;
/** A commit has room for only so many ranges of failed tasks. */
const STORED_RANGES = 500;

/** Hands outcomes to the writer in input order, and keeps count of what the files then hold. */
export class Ledger {
  /** Counts the tasks whose output has been handed to the writer, or is there from an earlier run. */
  readonly tally = new Tally();
  readonly #causes = new FailureCauses();
  readonly #failedRanges: number[] = [];
  /** Set while the last task that is counted is a record without a line end. */
  #open: Commit['open'];

  constructor(
    private readonly writer: Writer,
    private readonly arranger: ColumnArranger,
    private readonly options: {
      warn: Warn;
      prefix: string | undefined;
      hasCheckpoint: boolean;
      listsFailures: boolean;
    },
  ) {}

  /** Goes on from a point of an earlier run, or starts anew. */
  async begin(point: (Point & Pick<Commit, 'open'>) | undefined): Promise<void> {
    if (point) this.tally.add(point.tally);
    for (const cause of point?.causes ?? []) this.#causes.merge(cause);
    this.#failedRanges.push(...(point?.failedRanges ?? []));
    if (point?.columns) this.arranger.adopt(point.columns);
    this.#open = point?.open;
    const begun = this.writer.nextForEach((target, place) => target.begin?.(point?.marks[place]));
    if (point?.marks[0]) return void (await begun);
    const { prefix } = this.options;
    const start = prefix ? [Buffer.from(prefix)] : [];
    await Promise.all([
      begun,
      this.writer.append(this.arranger.inferred ? start : [...start, ...this.#header()]),
    ]);
  }

  /** Resolves once they are written. */
  async append(outcomes: readonly Finished[]): Promise<void> {
    const length = this.options.hasCheckpoint ? outcomes.at(-1)?.unterminatedLength : undefined;
    if (length === undefined) return this.#append(outcomes);
    // A last record without a line end may grow, and is then done again from the point before it.
    const earlier = this.#append(outcomes.slice(0, -1));
    const columns = this.tally.written > 0 ? this.#columns : undefined;
    const before = { ...this.#state(), columns, marks: [] as Mark[] };
    // The marks are there in time, since the writer saves a commit only after this step.
    const kept = this.writer.sync((marks) => void (before.marks = marks), true);
    const last = this.#append(outcomes.slice(-1));
    this.#open = { length, before };
    await Promise.all([earlier, kept, last]);
  }

  /** `save` is called once the disk has all that was appended, and before anything more is. */
  sync(save: (point: Point & Pick<Commit, 'open'>) => Promise<void>): Promise<void> {
    const [state, open] = [this.#state(), this.#open];
    return this.writer.sync((marks) => save({ ...state, marks, open }));
  }

  #append(outcomes: readonly Finished[]): Promise<void> {
    const { tally } = this;
    const hadRecords = tally.written > 0;
    const output: Buffer[] = [];
    let rejects = '';
    for (const next of outcomes) {
      if (next.kind === 'text') {
        output.push(next.results.payload);
        tally.add({ succeeded: next.results.count, failed: 0, ...next.results.sums });
      } else {
        rejects += next.line;
        tally.add({ succeeded: 0, failed: 1, written: 0, ...next.hash });
        if (this.options.listsFailures && this.#failedRanges.length < 2 * STORED_RANGES)
          extend(this.#failedRanges, next.index, next.index);
        if (next.cause) this.#causes.merge(next.cause);
      }
    }
    this.#open = undefined;
    // A header that comes from the first record is written with it, so that both can be taken back together.
    if (!hadRecords && tally.written > 0 && this.arranger.inferred) output.unshift(...this.#header());
    return this.writer.append(output, rejects);
  }

  #state(): Omit<Point, 'marks'> {
    const all = this.#causes.commonest(Infinity);
    const rare = all.slice(STORED_CAUSES).filter((cause) => limitOf(cause));
    const causes = this.tally.failed > 0 ? [...all.slice(0, STORED_CAUSES), ...rare.slice(0, 3)] : undefined;
    const failedRanges = this.#failedRanges.length > 0 ? [...this.#failedRanges] : undefined;
    return { tally: new Tally().add(this.tally), columns: this.#columns, causes, failedRanges };
  }

  get #columns(): readonly string[] | undefined {
    return this.arranger.inferred ? this.arranger.columns?.names : undefined;
  }

  #header(): Buffer[] {
    const row = this.arranger.columns?.headerRow(this.options.warn);
    return row ? [Buffer.from(row)] : [];
  }
}
