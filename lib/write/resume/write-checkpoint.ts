import { checkpointError, START_OUTPUT_OVER, STARTS_OVER } from '../../checkpoint/errors.js';
import { exactFingerprint } from '../../checkpoint/fingerprint.js';
import type { Versions } from '../../checkpoint/versions.js';
import { type FailureCause, limitOf } from '../../run/progress/causes.js';
import type { StorePlan } from '../../run/store/store.js';
import type { OutputSpec } from '../output-spec.js';
import { Tally } from '../tally.js';
import type { Extent, Mark, Target } from '../targets/target.js';
import type { Writer } from '../writer.js';
import { CommitFile } from './commit-file.js';
import { adviceOnFiles, type FilesRecord, recordOfFiles } from './recorded-files.js';
import { type JobRecord, RecordedJob } from './recorded-job.js';

/** What the disk held at one moment: the outcomes of the first tasks, and nothing of any other in the output. */
export interface Point {
  readonly tally: Tally;
  /** The mark of the output, and that of the rejects if the job has those. */
  readonly marks: readonly (Mark | undefined)[];
  /** The columns of a CSV output, if they came from its first record. */
  readonly columns: readonly string[] | undefined;
  /** The commonest causes of the failures. */
  readonly causes?: readonly FailureCause[] | undefined;
  /** For `reduce`, which has no rejects: the first and the last index of each range of failed tasks. */
  readonly failedRanges?: readonly number[] | undefined;
}

export interface Commit extends Point {
  /** The file of later outcomes, which a pause has saved. */
  readonly ahead: Extent | undefined;
  /** If the last task is a record without a line end: its length, and the point before it. */
  readonly open?: { readonly length: number; readonly before: Point } | undefined;
  /** The stated columns that no record has had. */
  readonly unseenColumns?: readonly string[] | undefined;
}

interface StoredCommit extends Commit, JobRecord {
  /** The fingerprint of the output's format. */
  readonly format: number;
  readonly files?: FilesRecord | undefined;
}

/** The checkpoint of a `write`: says whether an earlier run was the same job, and where this one can go on. */
export class WriteCheckpoint {
  readonly #file: CommitFile<StoredCommit>;
  readonly #format: number;
  #job: RecordedJob | undefined;
  #files: { stored: FilesRecord | undefined; own: FilesRecord | undefined } | undefined;

  constructor(
    readonly path: string,
    private readonly plan: StorePlan,
    private readonly versions: Versions,
    private readonly output: OutputSpec,
  ) {
    this.#file = new CommitFile(path, plan.spec.warn, output.path);
    this.#format = exactFingerprint(output.identity);
  }

  /** Gives the commit to go on from, if the files still hold what it counts. It changes none of them. */
  async open(exportName: string, writer: Writer): Promise<Commit | undefined> {
    const stored = await this.#file.open();
    const job = (this.#job = new RecordedJob(
      this.path,
      this.plan,
      this.versions,
      exportName,
      this.output.version,
    ));
    this.#files = { stored: stored?.files, own: recordOfFiles(this.plan.source.files) };
    await writer.each((target) => target.open());
    const tally = new Tally().add(stored?.tally ?? new Tally());
    if (!stored || (tally.count === 0 && !stored.ahead)) return undefined;

    const reason =
      job.differenceFrom(stored) ?? (stored.format !== this.#format ? this.output.otherIdentity : undefined);
    if (reason && tally.count === 0) return undefined;
    if (reason) throw checkpointError(this.path, reason, START_OUTPUT_OVER);
    if (job.mustRedo(stored)) return undefined;
    if (this.plan.stopOnError && tally.failed > 0) {
      const reason = `a run without "stopOnError" has left ${tally.failed} failed tasks out of the output`;
      throw checkpointError(
        this.path,
        reason,
        `Set "stopOnError: false" to go on without them. ${START_OUTPUT_OVER}`,
      );
    }

    // If no task has failed, the rejects are empty, so it does not matter whether their file is still there.
    const markCount = tally.failed > 0 ? 2 : tally.count > 0 ? 1 : 0;
    const revive = (point: Point): Point => ({
      tally: new Tally().add(point.tally),
      marks: point.marks.slice(0, markCount),
      columns: point.columns,
      causes: point.causes,
      failedRanges: point.failedRanges,
    });
    const { ahead, open, unseenColumns } = stored;
    const commit = { ...revive(stored), ahead, unseenColumns };
    if (!(await this.#isHeld(commit, writer))) return undefined;
    job.resume(stored);
    return { ...commit, open: open && { length: open.length, before: revive(open.before) } };
  }

  save(commit: Commit, hasNewOutcomes: boolean): Promise<void> {
    return this.#file.save({
      ...this.#job!.toRecord(hasNewOutcomes),
      format: this.#format,
      files: this.#files!.own,
      ...commit,
    });
  }

  otherInput(count: number, how: 'is different' | 'ends before'): Error {
    return this.#job!.otherInput(count, how, adviceOnFiles(this.plan.source.files, this.#files!.stored));
  }

  /** Warns if the run takes over a failure whose error has advised to raise a limit, since it does not try that again. */
  reviewFailures({ causes = [] }: Point): void {
    const { timeoutMs, warn } = this.plan.spec;
    const cause = causes.find((each) => {
      const limit = limitOf(each);
      return limit === 'memory' || (limit && limit.timeoutMs < timeoutMs);
    });
    if (!cause) return;
    const others = cause.count > 1 ? ` and ${cause.count - 1} more` : '';
    const message =
      `The failure of task ${cause.index}${others} (${cause.text}) was recorded by an earlier run, and is not tried again under a higher limit. ` +
      `To try it again, delete the checkpoint ${this.path}. ${STARTS_OVER} To run only the failed tasks, give their indexes as "only" to a job with files of its own.`;
    warn({ cause: 'recorded failure', message });
  }

  /** Warns if other code made the output that the run has kept. */
  review(): void {
    this.#job?.review();
  }

  close(): Promise<void> {
    return this.#file.close();
  }

  async #isHeld({ tally, marks }: Point, writer: Writer): Promise<boolean> {
    const isHeld = (target: Target, place: number): Promise<boolean> | true => {
      const mark = marks[place];
      if (mark) return target.has!(mark);
      if (tally.failed === 0) return true;
      const reason = `it was made without "rejects", and ${tally.failed} tasks have failed since`;
      throw checkpointError(this.path, reason, START_OUTPUT_OVER);
    };
    const name = writer.targets[(await writer.each(isHeld)).indexOf(false)]?.name;
    if (name === undefined) return true;
    const message = `${name} no longer holds what the checkpoint ${this.path} counts as written, so the job starts over. To start over without this warning, delete the checkpoint too.`;
    this.plan.spec.warn({ cause: 'output gone', message });
    return false;
  }
}
