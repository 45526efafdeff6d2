import { type TaskError, TaskTimeoutError, WorkerCrashError } from '../errors.js';
import type { EncodedTask } from '../protocol/tasks.js';
import { causeOf, FailureCauses } from '../run/progress/causes.js';
import type { InputFile } from '../run/source/input-files.js';
import type { BufferPool } from '../support/buffer-pool.js';
import type { ColumnArranger } from '../write/arranger.js';
import { type Finished, WaitingOutput } from '../write/waiting-output.js';
import type { Draft } from './output.js';
import type { ContentHash } from './table/content.js';
import type { Done, Piece } from './table/entry.js';

const NO_HASH = { low: 0, high: 0 };
const STORED_CAUSES = 3;

/** One input file on its way through a run. It puts the outcomes of that file's tasks in order, and counts them. */
export class Unit {
  readonly waiting: WaitingOutput;
  draft: Draft | undefined;
  /** The draft's last step. */
  writing: Promise<void> | undefined;
  /** Whether it has had news since the store last looked at it. */
  isTouched = false;
  /** How many tasks it has, once the source knows. */
  count: number | undefined;
  /** These count the outcomes that have been taken. */
  succeeded = 0;
  failed = 0;
  written = 0;
  /** The attempt whose result came last. */
  attempt = 1;
  /** For the table: the content that has been read, where its rejects lie, and whether the columns are from its first record. */
  hash: ContentHash | undefined;
  rejects: Piece[] | undefined;
  givesColumns: true | undefined;
  #causes: FailureCauses | undefined;
  #mustRedo: true | undefined;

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

  addFailure(task: EncodedTask, error: TaskError, line: string): void {
    (this.#causes ??= new FailureCauses()).merge(causeOf(error));
    // A record that throws would do so again. But a path's task meets more than the content, as does a worker that is lost.
    if (!task.block.layout || error instanceof TaskTimeoutError || error instanceof WorkerCrashError)
      this.#mustRedo = true;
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

  /** Call it as soon as it is complete, since columns that are inferred later are no part of it. */
  toDone(): Done {
    const { index, succeeded, failed, written, givesColumns } = this;
    const names = written + failed > 0 ? this.arranger.columns?.names : undefined;
    const [causes, columns] = [this.#causes?.commonest(STORED_CAUSES), names && JSON.stringify(names)];
    return { index, succeeded, failed, written, causes, mustRedo: this.#mustRedo, columns, givesColumns };
  }
}
