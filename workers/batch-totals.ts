import { orUndefined } from '../lib/codec/or-undefined.js';
import { encodeThrown } from '../lib/codec/thrown.js';
import type { Fold } from '../lib/protocol/fold.js';
import type { ReportWriter } from '../lib/protocol/report-writer.js';
import type { TaskRange } from '../lib/protocol/tasks.js';
import type { TaskCaller } from '../lib/protocol/task-caller.js';
import type { LoadedAction } from './load/loaded-action.js';

/** A batch, as its totals see it. */
export interface TotalsOwner {
  /** For work that is no task's, so that no timeout or death during it may fall on one. */
  betweenTasks(work: () => unknown): void;
  /** No further task may start. */
  totalFailed(): void;
}

/** Under `reduce`, begins and ends the totals of one batch, and reports them. */
export class BatchTotals {
  constructor(
    private readonly fold: Fold,
    private readonly caller: TaskCaller,
    private readonly action: LoadedAction,
    private readonly reports: ReportWriter,
    private readonly owner: TotalsOwner,
  ) {
    this.#renew();
  }

  /** Call it before each task. */
  prepare(): void {
    if (this.fold.isSpent) this.owner.betweenTasks(this.#renew);
  }

  /** Call it between two ranges. A lone record gets a total of its own, since it may lack its line end and be taken back. */
  turnTo(next: TaskRange | undefined): void {
    const { index, count } = this.fold;
    const follows = next?.index === index + count && (next.count > 1 || !next.block.layout);
    if (!follows || !this.action.fold!.spansRanges) this.end();
  }

  /** Call it after the batch's last task. */
  end(): void {
    if (this.fold.count > 0) this.owner.betweenTasks(() => this.commit());
  }

  /** Reports the total so far, as a task's failure has to come after it. Gives false if it cannot be cloned, which ends the run. */
  commit(): boolean {
    if (this.fold.count === 0) return true;
    try {
      this.reports.commitTotal(this.caller.takeTotal());
      return true;
    } catch (error) {
      this.fail(this.fold.index, 'total', error);
      return false;
    }
  }

  fail(index: number, what: 'add' | 'total', error: unknown): void {
    const hint = this.action.diagnoseAdd?.(error)?.text;
    this.owner.totalFailed();
    this.reports.stageLostTotal({
      type: 'failed',
      index,
      fault: { kind: 'fold', what, thrown: encodeThrown(error), hint },
    });
  }

  /** A failure shows again in the next task, where it can be reported. */
  readonly #renew = (): void => orUndefined(() => this.fold.renew());
}
