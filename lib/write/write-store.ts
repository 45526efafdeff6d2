// This folder has the store of `write` and `reduce`. `targets/` and `folder/` put bytes on the disk, and `resume/` has
// the checkpoint.
//
// - A *target* takes the bytes of one output: a file, a stream, a folder or a total.
// - A *mark* says how far a target was written when it was synced, and a *tally* counts the tasks up to there.
// - A *commit* puts the marks and the tally into the checkpoint.
// - The *ledger* keeps that tally, and the *arranger* puts the cells of CSV rows into the order of the columns.
// - The *spool* is the one file that takes a folder's output until the end of the run.

import type { TaskError } from '../errors.js';
import type { TaskHash } from '../formats/task-hash.js';
import { unseenColumnsWarning } from '../protocol/column-report.js';
import { Results, ResultsWriter } from '../protocol/results.js';
import { eachTaskOf, type EncodedTask, sliceOf, type TaskRange } from '../protocol/tasks.js';
import { causeOf } from '../run/progress/causes.js';
import type { Backpressure, CodeInfo, Receipt, Store, StorePlan } from '../run/store/store.js';
import type { Clock } from '../support/clock.js';
import { deferred } from '../support/deferred.js';
import { ColumnArranger } from './arranger.js';
import { Ledger, rejectLine } from './ledger.js';
import type { OutputSpec } from './output-spec.js';
import { isStream, partialFileOf } from './paths.js';
import { AheadFile } from './resume/ahead-file.js';
import { InputComparison, InputHash } from './resume/input-comparison.js';
import { type Commit, type Point, WriteCheckpoint } from './resume/write-checkpoint.js';
import { type Finished, WaitingOutput } from './waiting-output.js';
import { Writer } from './writer.js';

/** The time between commits. Together with the batches under way, a kill then costs about a second of work. */
const COMMIT_MS = 500;
/** A total is saved whole each time, so a large one is saved less often. */
const WORK_PER_SAVE = 12;
/** How long a run that has failed waits for a stream to take the output before the failure. */
const LAST_WRITES_MS = 1000;
/** For each worker: about three batches of small records, which is one running, one waiting and one not yet written. */
const LOOK_AHEAD_PER_WORKER = { count: 32_768, bytes: 3 * 1024 * 1024 };
const MIN_LOOK_AHEAD_BYTES = 16 * 1024 * 1024;
const NO_HASH: TaskHash = { low: 0, high: 0 };

/** Puts the outcomes of a `write` into its files, in input order, and commits how far that has come. */
export class WriteStore implements Store, Backpressure {
  readonly backpressure = this;
  readonly isStreaming = true;
  readonly #broken = deferred<unknown>();
  readonly broken = this.#broken.promise;
  keptRejects: string | undefined;
  readonly #ledger: Ledger;
  readonly #writer: Writer;
  readonly #arranger: ColumnArranger;
  readonly #waiting: WaitingOutput;
  readonly #hash = new InputHash();
  /** The outcomes beyond the commit that a pause has saved. Only with a checkpoint. */
  readonly #ahead: AheadFile | undefined;
  #checkpoint: WriteCheckpoint | undefined;
  /** The commit to go on from, until the tasks that it counts have been pulled again and compared. */
  #resuming: { commit: Commit; comparison: InputComparison } | undefined;
  #phase: 'opening' | 'writing' | 'published' | 'released' = 'opening';
  /** How many outcomes the writer has yet to write. */
  #writingCount = 0;
  /** Whether this run has added to what a commit counts. */
  #hasNewOutcomes = false;
  #keepsRejects = false;
  /** The stated columns that no record has had. It is undefined while nothing is known of them. */
  #unseenColumns: readonly string[] | undefined;
  #commitMs = COMMIT_MS;
  #cancelCommit: (() => void) | undefined;
  #cancelAbort: (() => void) | undefined;

  constructor(
    private readonly plan: StorePlan,
    private readonly output: OutputSpec,
    private readonly clock: Clock,
  ) {
    this.#writer = new Writer(output.targets);
    this.#arranger = new ColumnArranger(output);
    this.#ledger = new Ledger(this.#writer, this.#arranger, plan.spec.warn, output.prefix);
    const hashOf = (tasks: TaskRange): TaskHash => (this.#checkpoint ? this.#hash.of(tasks) : NO_HASH);
    this.#waiting = new WaitingOutput(this.#arranger, hashOf, plan.checkpoint !== undefined);
    if (output.aheadPath) this.#ahead = new AheadFile(output.aheadPath);
  }

  get written(): number {
    return this.#ledger.tally.written;
  }

  get columns(): string {
    return this.#arranger.inferred;
  }

  get mayRestore(): boolean {
    return this.#resuming !== undefined || !!this.#ahead?.unclaimedCount;
  }

  get heldCount(): number {
    return this.#waiting.count + this.#writingCount;
  }

  get heldBytes(): number {
    return this.#waiting.bytes + this.#writer.queuedBytes;
  }

  get awaitedPosition(): number {
    return this.#writer.queuedBytes > 0
      ? -1
      : this.#ledger.tally.count + Number(this.#waiting.isHoldingUnterminated);
  }

  lookAhead(parallelism: number): { count: number; bytes: number } {
    const { count, bytes } = LOOK_AHEAD_PER_WORKER;
    return { count: count * (parallelism + 1), bytes: Math.max(MIN_LOOK_AHEAD_BYTES, bytes * parallelism) };
  }

  async open(code: CodeInfo): Promise<number> {
    const { checkpoint: path } = this.plan;
    let commit: Commit | undefined;
    if (path === undefined) await this.#writer.each((target) => target.open());
    else {
      const name = await code.actionName();
      if (name === undefined) return 0;
      this.#checkpoint = new WriteCheckpoint(path, this.plan, code.versions, this.output);
      commit = await this.#checkpoint.open(name, this.#writer);
    }
    const count = commit?.tally.count ?? 0;
    if (commit?.ahead) this.#ahead?.load(commit.ahead, count);
    // Records of which an older release noted nothing may have had any column.
    this.#unseenColumns = commit?.unseenColumns ?? (commit?.tally.written ? [] : undefined);
    if (commit && count > 0)
      this.#resuming = { commit, comparison: new InputComparison(commit.tally, commit.open?.length) };
    else {
      this.#begin(commit);
      // A commit from an earlier run must not outlast the output that it counts.
      await this.#commit();
    }
    return count + (this.#ahead?.unclaimedCount ?? 0);
  }

  *restore(range: TaskRange): Generator<Receipt> {
    const committed = Math.min(range.count, this.#resuming?.comparison.leftCount ?? 0);
    if (committed > 0) yield* this.#compare(sliceOf(range, 0, committed));
    const rest = sliceOf(range, committed);
    if (this.#ahead?.unclaimedCount) for (const task of eachTaskOf([rest])) yield* this.#restoreAhead(task);
    else if (rest.count > 0) yield { kind: 'missing', tasks: rest };
  }

  completed(tasks: TaskRange, results: Results, pid: number | undefined): Iterable<Receipt> {
    const isHashed = !this.#checkpoint || this.plan.spec.formats?.hashesRecords;
    if (results.isTotal && !isHashed)
      results = Results.ofTotal(tasks.count, results.payload, { written: 0, ...this.#hash.of(tasks) });
    return results.isTotal || (results.isText && isHashed)
      ? [this.#waiting.addText(tasks, results, { pid })]
      : this.#waiting.addEach(tasks, results, { pid });
  }

  failed(task: EncodedTask, error: TaskError, _size: number, isStopping: boolean): void {
    // The task is left undone, so that the next run tries it again. In a stopping run, the stop may be what failed it.
    if (isStopping) return;
    const { source, rejects } = this.plan;
    this.#waiting.addFailure(
      task,
      rejects === undefined ? '' : rejectLine(error, source.recordOf?.(task).text),
      this.#checkpoint && causeOf(error),
    );
  }

  noteUnseenColumns(names: readonly string[]): void {
    this.#unseenColumns = names.filter((name) => this.#unseenColumns?.includes(name) ?? true);
  }

  *flush(): Generator<Receipt> {
    while (this.#phase === 'writing') {
      const done = this.#writeFinished();
      if (done) yield { kind: 'writing', done };
      const { count } = this.#ledger.tally;
      if (this.#waiting.givesColumns(count)) yield* [...this.#waiting.inferColumns(count)];
      else return;
    }
  }

  sync(): Promise<void> {
    if (this.#ahead && this.#phase === 'writing')
      this.#watch(this.#writer.next(this.#ahead.prepareSave(this.#waiting.outcomes())));
    return this.#commit();
  }

  abort(reason: unknown): void {
    if (this.#phase !== 'released')
      this.#cancelAbort ??= this.clock.after(LAST_WRITES_MS, () => this.#writer.abort(reason));
  }

  keepRejects(): void {
    this.#keepsRejects = true;
  }

  async close(isComplete: boolean): Promise<void> {
    if (!this.#resuming) this.#checkpoint?.review();
    if (!isComplete) return this.#closeEarly();
    if (this.#resuming) throw this.#checkpoint!.otherInput(this.#resuming.commit.tally.count, 'ends before');
    const last = this.#waiting.takeUnterminated();
    if (last) this.#watch(this.#ledger.appendUnterminated(last.outcome, last.length));
    this.#hasNewOutcomes ||= last !== undefined;
    this.#watch(this.#writer.nextForEach((target) => target.end?.()));
    if (this.#ahead) this.#ahead.extent = undefined;
    await this.#commit();
    await this.#writer.nextForEach((target) => target.prepare());
  }

  async publish(): Promise<void> {
    await this.#writer.publish();
    this.#phase = 'published';
    if (this.#unseenColumns?.length) this.plan.spec.warn(unseenColumnsWarning(this.#unseenColumns));
  }

  async release(): Promise<void> {
    this.#cancelCommit?.();
    if (this.#phase !== 'opening' && !this.#ahead?.extent) this.#ahead?.remove();
    await this.#writer.close(this.#phase !== 'published' && this.#checkpoint !== undefined);
    // A run that has added nothing to finished rejects leaves no partial file.
    if (this.keptRejects) this.keptRejects = partialFileOf(this.keptRejects) ?? this.keptRejects;
    this.#phase = 'released';
    this.#cancelAbort?.();
    await this.#checkpoint?.close().catch(() => undefined);
  }

  async #closeEarly(): Promise<void> {
    await this.#commit();
    if (!this.#keepsRejects) return;
    const { rejects } = this.plan;
    const path = typeof rejects === 'string' && !isStream(rejects) ? rejects : undefined;
    // These lie beyond the commit, so a run that goes on from it drops them again.
    await this.#writer.finishRejects(this.#waiting.rejects(), path === undefined);
    this.keptRejects = path;
  }

  #begin(point: Point | undefined): void {
    this.#phase = 'writing';
    this.#watch(this.#ledger.begin(point));
  }

  /** For tasks that the commit counts. Once the last of them has come, it throws if they are not the same as then. */
  *#compare(tasks: TaskRange): Generator<Receipt> {
    const { commit, comparison } = this.#resuming!;
    const match = comparison.add(tasks);
    if (match === 'undecided') return void (yield { kind: 'restored', tasks, succeeded: 0, failed: 0 });
    if (match === 'different') throw this.#checkpoint!.otherInput(commit.tally.count, 'is different');

    const [point, count] = match === 'same' ? [commit, tasks.count] : [commit.open!.before, tasks.count - 1];
    const { succeeded, failed } = point.tally;
    this.#resuming = undefined;
    this.#begin(point);
    // The commit must not go on counting the output that is being dropped.
    if (match === 'grown') this.#watch(this.#commit());
    yield { kind: 'restored', tasks: sliceOf(tasks, 0, count), succeeded, failed, causes: point.causes };
    if (match === 'grown') yield { kind: 'missing', tasks: sliceOf(tasks, count) };
  }

  /** A task that has changed since its outcome was saved simply runs again, since nothing of it is in the output. */
  #restoreAhead(task: EncodedTask): Iterable<Receipt> {
    const { stopOnError, rejects } = this.plan;
    const saved = this.#ahead!.claim(task.position);
    const { low, high } = saved ? this.#hash.of(task) : NO_HASH;
    const missing: Receipt[] = [{ kind: 'missing', tasks: task }];
    if (saved?.low !== low || saved.high !== high) return missing;
    const { kind, bytes } = saved;
    if (kind !== 'failure') {
      const result = new ResultsWriter().append(bytes, 0, bytes.length, kind === 'text' ? saved : undefined);
      return this.#waiting.addEach(task, result.take(), 'restored');
    }
    if (stopOnError || (rejects !== undefined && bytes.length === 0)) return missing;
    this.#waiting.addFailure(task, rejects === undefined ? '' : bytes.toString());
    return [{ kind: 'restored', tasks: task, succeeded: 0, failed: 1 }];
  }

  /** Hands the writer all that waits for no earlier task. Gives a promise if there is any. */
  #writeFinished(): Promise<void> | undefined {
    const taken: Finished[] = [];
    let count = 0;
    for (let next; (next = this.#waiting.take(this.#ledger.tally.count + count));) {
      taken.push(next);
      count += next.kind === 'text' ? next.results.count : 1;
    }
    if (count === 0) return undefined;
    this.#writingCount += count;
    this.#hasNewOutcomes = true;
    if (this.#checkpoint)
      this.#cancelCommit ??= this.clock.after(this.#commitMs, () => this.#watch(this.#commit()));
    const onWritten = (): void => {
      this.#writingCount -= count;
      for (const each of taken) this.#waiting.giveBack(each);
    };
    return this.#ledger.append(taken).then(onWritten, this.#broken.resolve);
  }

  /** Resolves once the writer has done all so far, and the checkpoint says so. */
  #commit(): Promise<void> {
    this.#cancelCommit?.();
    this.#cancelCommit = undefined;
    const checkpoint = this.#checkpoint;
    if (!checkpoint || this.#phase !== 'writing') return this.#writer.next(() => undefined);
    const rest = { ahead: this.#ahead?.extent, unseenColumns: this.#unseenColumns };
    const hasNewOutcomes = this.#hasNewOutcomes || rest.ahead !== undefined;
    let startedAt = 0;
    this.#watch(this.#writer.next(() => void (startedAt = this.clock.now())));
    return this.#ledger.sync(async (point) => {
      await checkpoint.save({ ...point, ...rest }, hasNewOutcomes);
      if (this.plan.spec.fold)
        this.#commitMs = Math.max(COMMIT_MS, WORK_PER_SAVE * (this.clock.now() - startedAt));
    });
  }

  #watch(step: Promise<unknown>): void {
    step.catch(this.#broken.resolve);
  }
}
