import type { Warn } from '../executor/warnings.js';

/** Shorter rows come about by chance. */
const LONG_ROW = 20;

/** How the tasks of one batch came out. */
export interface BatchTally {
  readonly sentAt: number;
  readonly finishedCount: number;
  readonly failedCount: number;
  /** How many tasks failed at its end with no success after them, and how many of those were first attempts. */
  readonly row: { readonly length: number; readonly firstAttempts: number };
}

interface History {
  readonly pid: number | undefined;
  /** Its successes less its failures, before the row. */
  balance: number;
  /** The failures since its last success, and when the batch with the first of them was sent. */
  row: { firstAttempts: number; since: number } | undefined;
  /** Its latest batch. */
  sentAt: number;
  endedAt: number;
}

/**
 * Notices a worker that an ordinary error has spoilt: it had been succeeding, and now fails every task while another
 * worker does not. A stretch of bad input also gives a row of failures, but that row ends, or hits the others too.
 */
export class FailureRows {
  readonly #histories = new Map<number, History>();

  constructor(private readonly warn: Warn) {}

  batchEnded(worker: { id: number; pid: number | undefined }, batch: BatchTally, now: number): void {
    const { sentAt, finishedCount, failedCount, row } = batch;
    if (finishedCount === 0) return;
    let history = this.#histories.get(worker.id);
    if (!history || history.pid !== worker.pid)
      this.#histories.set(
        worker.id,
        (history = { pid: worker.pid, balance: 0, row: undefined, sentAt, endedAt: now }),
      );
    history.sentAt = sentAt;
    history.endedAt = now;
    if (row.length < finishedCount) {
      history.balance += finishedCount - 2 * failedCount + row.length - (history.row?.firstAttempts ?? 0);
      history.row = undefined;
    }
    if (row.length === 0) return;
    const { since } = (history.row ??= { firstAttempts: 0, since: sentAt });
    history.row.firstAttempts += row.firstAttempts;
    // Tasks from the midst of the row have succeeded elsewhere.
    this.#warnIf(history, (other) => other.sentAt > since && other.sentAt < sentAt);
  }

  /** A spoilt worker fails so quickly that it can drain the run while the others are still at one batch. */
  runEnded(): void {
    for (const history of this.#histories.values())
      this.#warnIf(history, (other) => other.endedAt > history.row!.since);
  }

  #warnIf({ row, balance }: History, isWitness: (other: History) => boolean): void {
    if (!row || row.firstAttempts < LONG_ROW || balance <= 0) return;
    if (![...this.#histories.values()].some((other) => !other.row && isWitness(other))) return;
    const message =
      `A worker that had been succeeding has failed ${row.firstAttempts} tasks in a row, while others went on succeeding. ` +
      'If an error can leave your action, or a library that it uses, in a broken state, set "recycleOnError: true".';
    this.warn({ cause: 'row of failures', message });
  }
}
