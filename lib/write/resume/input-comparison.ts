import { exactFingerprint } from '../../checkpoint/fingerprint.js';
import { viewOf } from '../../codec/integers.js';
import { orUndefined } from '../../codec/or-undefined.js';
import { addToHash, RecordHasher, type TaskHash } from '../../formats/task-hash.js';
import {
  eachTaskOf,
  type EncodedTask,
  endOf,
  ROW_BYTES,
  setRow,
  sliceOf,
  startOf,
  taskAt,
  type TaskRange,
  valueOf,
} from '../../protocol/tasks.js';
import { Tally } from '../tally.js';
import { FormerReadings, withLayout } from './former-readings.js';

// Checkpoints store these hashes: a change here needs a new version of their format.

const print = viewOf(Buffer.alloc(8));

/** Hashes tasks with their indexes: a record as its worker does, and any other by its value. */
export class InputHash {
  readonly #records = new RecordHasher();

  of(tasks: TaskRange): TaskHash {
    const hash = { low: 0, high: 0 };
    if (tasks.block.layout) this.#records.addTo(hash, tasks);
    else
      for (const task of eachTaskOf([tasks])) {
        print.setFloat64(
          0,
          task.block.fault ? 0 : (orUndefined(() => exactFingerprint(valueOf(task))) ?? 0),
          true,
        );
        addToHash(hash, task.index, 0, print, 0, 8);
      }
    return hash;
  }
}

/** `grown`: all are the same but the last, which has become longer. */
export type InputMatch = 'undecided' | 'same' | 'grown' | 'different';

/** Compares the first tasks of a run with those that a commit counts. */
export class InputComparison {
  /** The hash of the tasks that it has seen. */
  readonly pulled = new Tally();
  /** Once it has seen all: the hash of all but the last. */
  readonly beforeLast = { low: 0, high: 0 };
  readonly #hash = new InputHash();
  readonly #former: FormerReadings;

  /** `unterminatedLength` is the length of the last record, if that had no line end. */
  constructor(
    private readonly recorded: Tally,
    private readonly unterminatedLength: number | undefined,
  ) {
    this.#former = new FormerReadings(recorded.failed > 0);
  }

  /** How many tasks it has yet to see. */
  get leftCount(): number {
    return this.recorded.count - this.pulled.count;
  }

  /** Tasks come in input order, and no more than `leftCount`. */
  add(tasks: TaskRange): InputMatch {
    const hasLast = tasks.count === this.leftCount;
    const inner = hasLast ? sliceOf(tasks, 0, tasks.count - 1) : tasks;
    this.#former.add(inner, this.#pull(inner));
    if (!hasLast) return 'undecided';

    const [last, length] = [taskAt(tasks, tasks.count - 1), this.unterminatedLength ?? Infinity];
    Object.assign(this.beforeLast, { low: this.pulled.low, high: this.pulled.high });
    this.#pull(last);
    const cut = endOf(last) - startOf(last) > length ? cutTo(last, length) : undefined;
    if (this.#matches(last)) return 'same';
    if (cut && this.#matches(cut)) return 'grown';
    for (const { layout, shift } of this.#former.list) {
      if (this.#matches(withLayout(last, layout), shift) && this.#former.readsAlike(last, layout))
        return 'same';
      if (cut && this.#matches(withLayout(cut, layout), shift)) return 'grown';
    }
    return 'different';
  }

  #pull(tasks: TaskRange): TaskHash {
    const hash = this.#hash.of(tasks);
    this.pulled.add({ succeeded: tasks.count, failed: 0, written: 0, ...hash });
    return hash;
  }

  #matches(last: EncodedTask, shift: TaskHash = { low: 0, high: 0 }): boolean {
    const hash = this.#hash.of(last);
    return (['low', 'high'] as const).every(
      (half) => ((this.beforeLast[half] + shift[half] + hash[half]) | 0) === this.recorded[half],
    );
  }
}

function cutTo(record: EncodedTask, length: number): EncodedTask {
  const rows = Buffer.alloc(2 * ROW_BYTES);
  const view = viewOf(rows);
  setRow(view, ROW_BYTES, startOf(record), startOf(record) + length, 0);
  return { ...record, row: 0, block: { ...record.block, rows, view, shift: 0 } };
}
