import type { Warn } from '../../protocol/messages.js';
import type { EncodedTask, TaskRange } from '../../protocol/tasks.js';

/** Shorter streaks of failures come about by chance. */
const LONG_STREAK = 20;
/** How often another worker has to succeed amid the tasks of a streak. Once or twice, a block of bad input may just end where a batch does. */
const MIN_PROOFS = 3;
/** Bounds the memory that a long streak takes. */
const MAX_KEPT = 256;

type Span = [first: number, last: number];

/** The tasks that a worker has failed since its last success. */
interface Streak {
  length: number;
  /** The lowest position. */
  start: number;
  /** The latest of their positions. */
  readonly spans: Span[];
}

/** How the tasks of one action have come out on one worker. */
export class WorkerHistory {
  /** Its successes less its failures, up to its last success. */
  balance = 0;
  streak: Streak | undefined;
  /** The highest position at which it has failed and yet succeeded afterwards, which shows that task to be bad itself. */
  recoveredAt = -1;
  /** Where its latest ranges of successes begin. */
  readonly successes: number[] = [];

  constructor(readonly pid: number | undefined) {}

  succeeded({ position, count }: TaskRange): void {
    this.balance += count - (this.streak?.length ?? 0);
    for (const [, last] of this.streak?.spans ?? []) this.recoveredAt = Math.max(this.recoveredAt, last);
    this.streak = undefined;
    keep(this.successes, position);
  }

  /** A retry does not lengthen the streak, since a task that has failed before is likely to be bad itself. */
  threw({ position, attempt }: EncodedTask): void {
    const streak = (this.streak ??= { length: 0, start: position, spans: [] });
    if (attempt > 1) return;
    streak.length++;
    streak.start = Math.min(streak.start, position);
    const span = streak.spans.at(-1);
    if (span?.[1] === position - 1) span[1] = position;
    else keep(streak.spans, [position, position]);
  }
}

function keep<Item>(list: Item[], item: Item): void {
  if (list.push(item) > 2 * MAX_KEPT) list.splice(0, MAX_KEPT);
}

/**
 * Notices a worker that an ordinary error has left unhealthy. A block of bad input also gives a streak of failures, so a streak
 * alone shows nothing. The evidence is that outcomes go by the worker and not by the place in the input: again and again,
 * another worker succeeds with the tasks between those that this one fails, or with the very same ones.
 */
export class FailureStreaks {
  readonly #histories = new Map<number, WorkerHistory>();
  #hasWarned = false;

  constructor(private readonly warn: Warn) {}

  /** A worker that replaces another has the same id, and starts afresh. */
  historyOf({ id, pid }: { id: number; pid: number | undefined }): WorkerHistory {
    let history = this.#histories.get(id);
    if (!history || history.pid !== pid) this.#histories.set(id, (history = new WorkerHistory(pid)));
    return history;
  }

  /** Call it when a batch has ended. */
  review(): void {
    if (this.#hasWarned) return;
    for (const { streak, balance } of this.#histories.values()) {
      if (!streak || streak.length < LONG_STREAK || balance <= 0 || !this.#isWorkersFault(streak)) continue;
      const message =
        `A worker that had been succeeding has failed ${streak.length} tasks in a row, while another succeeded with the tasks among them. ` +
        'If an error can leave your action, or a library that it uses, in a broken state, set "recycleOnError: true".';
      this.#hasWarned = true;
      return this.warn({ cause: 'failure streak', message });
    }
  }

  #isWorkersFault({ start, spans }: Streak): boolean {
    const histories = [...this.#histories.values()];
    if (histories.some(({ recoveredAt }) => recoveredAt >= start)) return false;
    const sorted = spans.toSorted(([a], [b]) => a - b);
    return histories.some(({ streak, successes }) => !streak && proofCount(sorted, successes) >= MIN_PROOFS);
  }
}

/** Counts the failed tasks that have succeeded elsewhere, and the gaps between failures that hold such a success. */
function proofCount(spans: readonly Span[], successes: readonly number[]): number {
  const proofs = new Set<number>();
  for (const position of successes) {
    const place = spans.findLastIndex(([first]) => first <= position);
    const last = spans[place]?.[1];
    if (last === undefined) continue;
    if (position <= last) proofs.add(position);
    else if (place < spans.length - 1) proofs.add(last + 1);
  }
  return proofs.size;
}
