import type { TaskError } from '../errors.js';
import type { Warn } from '../protocol/messages.js';
import type { EncodedTask } from '../protocol/tasks.js';
import type { InputFile } from '../run/source/input-files.js';
import type { BufferPool } from '../support/buffer-pool.js';
import type { ColumnArranger } from '../write/arranger.js';
import { type Finished, WaitingOutput } from '../write/waiting-output.js';

const NO_HASH = { low: 0, high: 0 };

/** One input file on its way through a run. It puts the outcomes of that file's tasks in order, and counts them. */
export class Unit {
  readonly waiting: WaitingOutput;
  /** How many tasks it has, once the source knows. */
  count: number | undefined;
  /** These count the outcomes that have been taken. */
  succeeded = 0;
  failed = 0;
  written = 0;
  /** The attempt whose result came last. */
  attempt = 1;

  /** `index` and `position` are those of its first task. */
  constructor(
    readonly file: InputFile,
    readonly index: number,
    private readonly position: number,
    readonly arranger: ColumnArranger,
    pool: BufferPool,
  ) {
    this.waiting = new WaitingOutput(arranger, () => NO_HASH, pool);
  }

  get nextPosition(): number {
    return this.position + this.succeeded + this.failed;
  }

  get isComplete(): boolean {
    return this.succeeded + this.failed === this.count;
  }

  addFailure(task: EncodedTask, _error: TaskError, line: string): void {
    this.waiting.addFailure(task, line);
  }

  /** Takes the outcomes that wait for no earlier one of this file. */
  take(): Finished[] {
    const taken: Finished[] = [];
    for (let next; (next = this.waiting.take(this.nextPosition));) {
      taken.push(next);
      if (next.kind === 'failure') this.failed++;
      else {
        this.succeeded += next.results.count;
        this.written += next.results.sums.written;
      }
    }
    return taken;
  }
}

/** What a file of records begins with. */
export function headerOf(prefix: string | undefined, arranger: ColumnArranger, warn: Warn): Buffer[] {
  const text = (prefix ?? '') + (arranger.columns?.headerRow(warn) ?? '');
  return text ? [Buffer.from(text)] : [];
}
