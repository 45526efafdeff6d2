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
  startOf,
  taskAt,
  type TaskRange,
  valueOf,
} from '../../protocol/tasks.js';
import { Tally } from '../tally.js';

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
  readonly #hash = new InputHash();
  readonly #pulled = new Tally();

  /** `unterminatedLength` is the length of the last record, if that had no line end. */
  constructor(
    private readonly recorded: TaskHash & { count: number },
    private readonly unterminatedLength: number | undefined,
  ) {}

  /** How many tasks it has yet to see. */
  get leftCount(): number {
    return this.recorded.count - this.#pulled.count;
  }

  /** Tasks come in input order, and no more than `leftCount`. */
  add(tasks: TaskRange): InputMatch {
    const hash = this.#hash.of(tasks);
    const { low, high } = this.#pulled.add({ succeeded: tasks.count, failed: 0, written: 0, ...hash });
    if (this.leftCount > 0) return 'undecided';
    if (this.#matches(low, high)) return 'same';

    const [last, length] = [taskAt(tasks, tasks.count - 1), this.unterminatedLength ?? Infinity];
    if (endOf(last) - startOf(last) <= length) return 'different';
    const [now, then] = [this.#hash.of(last), this.#hash.of(cutTo(last, length))];
    return this.#matches(low - now.low + then.low, high - now.high + then.high) ? 'grown' : 'different';
  }

  #matches(low: number, high: number): boolean {
    return (low | 0) === this.recorded.low && (high | 0) === this.recorded.high;
  }
}

function cutTo(record: EncodedTask, length: number): EncodedTask {
  const rows = Buffer.alloc(2 * ROW_BYTES);
  const view = viewOf(rows);
  setRow(view, ROW_BYTES, startOf(record), startOf(record) + length, 0);
  return { ...record, row: 0, block: { ...record.block, rows, view, shift: 0 } };
}
