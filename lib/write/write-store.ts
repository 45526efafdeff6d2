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
import { Results } from '../protocol/results.js';
import type { EncodedTask, TaskRange } from '../protocol/tasks.js';
import { causeOf } from '../run/progress/causes.js';
import type { Backpressure, CodeInfo, Receipt, Store, StorePlan } from '../run/store/store.js';
import { BufferPool } from '../support/buffer-pool.js';
import type { Clock } from '../support/clock.js';
import { deferred } from '../support/deferred.js';
import { ColumnArranger } from './arranger.js';
import { Ledger } from './ledger.js';
import type { OutputSpec } from './output-spec.js';
import { isStream, partialFileOf } from './paths.js';
import { rejectLine } from './reject-line.js';
import { AheadFile } from './resume/ahead-file.js';
import { Committer } from './resume/committer.js';
import { InputHash } from './resume/input-comparison.js';
import { Restorer } from './resume/restorer.js';
import { type Point, WriteCheckpoint } from './resume/write-checkpoint.js';
import { type Finished, WaitingOutput } from './waiting-output.js';
import { Writer } from './writer.js';

/** How long a run that has failed waits for a stream to take the output before the failure. */
export const LAST_WRITES_MS = 1000;
/** For each worker: about three batches of small records, which is one running, one waiting and one not yet written. */
const LOOK_AHEAD_PER_WORKER = { count: 32_768, bytes: 3 * 1024 * 1024 };
const MIN_LOOK_AHEAD_BYTES = 16 * 1024 * 1024;
const NO_HASH: TaskHash = { low: 0, high: 0 };

export function lookAheadOfWrite(parallelism: number): { count: number; bytes: number } {
  const { count, bytes } = LOOK_AHEAD_PER_WORKER;
  return { count: count * (parallelism + 1), bytes: Math.max(MIN_LOOK_AHEAD_BYTES, bytes * parallelism) };
}

/** Puts the outcomes of a `write` into its files, in input order. */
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
  #committer: Committer | undefined;
  /** Only if the checkpoint has a commit to go on from. */
  #restorer: Restorer | undefined;
  #phase: 'opening' | 'writing' | 'published' | 'released' = 'opening';
  /** How many outcomes the writer has yet to write. */
  #writingCount = 0;
  #keepsRejects = false;
  /** The stated columns that no record has had. It is undefined while nothing is known of them. */
  #unseenColumns: readonly string[] | undefined;
  #cancelAbort: (() => void) | undefined;

  constructor(
    private readonly plan: StorePlan,
    private readonly output: OutputSpec,
    private readonly clock: Clock,
  ) {
    this.#writer = new Writer(output.targets);
    this.#arranger = new ColumnArranger(output);
    this.#ledger = new Ledger(this.#writer, this.#arranger, {
      warn: plan.spec.warn,
      prefix: output.prefix,
      hasCheckpoint: plan.checkpoint !== undefined,
      listsFailures: plan.spec.fold !== undefined,
    });
    const hashOf = (tasks: TaskRange): TaskHash => (this.#checkpoint ? this.#hash.of(tasks) : NO_HASH);
    this.#waiting = new WaitingOutput(this.#arranger, hashOf, new BufferPool());
    if (output.aheadPath) this.#ahead = new AheadFile(output.aheadPath);
  }

  get written(): number {
    return this.#ledger.tally.written;
  }

  get columns(): string {
    return this.#arranger.inferred;
  }

  get mayRestore(): boolean {
    return this.#restorer?.mayRestore ?? false;
  }

  get heldCount(): number {
    return this.#waiting.count + this.#writingCount;
  }

  get heldBytes(): number {
    return this.#waiting.bytes + this.#writer.queuedBytes;
  }

  get awaitedPosition(): number {
    return this.#writer.queuedBytes > 0 ? -1 : this.#ledger.tally.count;
  }

  lookAhead(parallelism: number): { count: number; bytes: number } {
    return lookAheadOfWrite(parallelism);
  }

  async open(code: CodeInfo): Promise<number> {
    const { plan, clock } = this;
    if (plan.checkpoint === undefined) {
      await this.#writer.each((target) => target.open());
      await this.#begin(undefined, true);
      return 0;
    }
    const name = await code.actionName();
    if (name === undefined) return 0;
    const checkpoint = (this.#checkpoint = new WriteCheckpoint(
      plan.checkpoint,
      plan,
      code.versions,
      this.output,
    ));
    const commit = await checkpoint.open(name, this.#writer);
    // Records of which an older release noted nothing may have had any column.
    this.#unseenColumns = commit?.unseenColumns ?? (commit?.tally.written ? [] : undefined);
    this.#committer = new Committer({
      checkpoint,
      ledger: this.#ledger,
      writer: this.#writer,
      clock,
      savesTotal: plan.spec.fold !== undefined,
      rest: () => ({ ahead: this.#ahead?.extent, unseenColumns: this.#unseenColumns }),
      onError: this.#broken.resolve,
    });
    this.#restorer =
      commit &&
      new Restorer(commit, {
        plan,
        checkpoint,
        ahead: this.#ahead,
        waiting: this.#waiting,
        onMatch: (point, hasGrown) => this.#watch(this.#begin(point, hasGrown)),
      });
    if (!this.#restorer?.isComparing) await this.#begin(commit, true);
    return this.#restorer?.count ?? 0;
  }

  restore(tasks: TaskRange): Iterable<Receipt> {
    return this.#restorer?.restore(tasks) ?? [{ kind: 'missing', tasks }];
  }

  endRestoring(): Receipt[] {
    return this.#restorer?.releaseHeld() ?? [];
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
      rejects === undefined ? '' : rejectLine(error, task, source),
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
    if (!this.#restorer?.isComparing) this.#checkpoint?.review();
    if (!isComplete) return this.#closeEarly();
    this.#restorer?.checkEnd();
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
    this.#committer?.cancel();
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

  /** `dropsOutput`: the last commit may count more than `point` does, and must not outlast that output. */
  async #begin(point: Point | undefined, dropsOutput: boolean): Promise<void> {
    this.#phase = 'writing';
    this.#watch(this.#ledger.begin(point));
    if (dropsOutput) await this.#commit();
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
    this.#committer?.noteOutcomes();
    const onWritten = (): void => {
      this.#writingCount -= count;
      for (const each of taken) this.#waiting.giveBack(each);
    };
    return this.#ledger.append(taken).then(onWritten, this.#broken.resolve);
  }

  /** Resolves once the writer has done all so far, and the checkpoint says so. */
  #commit(): Promise<void> {
    const committer = this.#phase === 'writing' ? this.#committer : undefined;
    return committer ? committer.commit() : this.#writer.next(() => undefined);
  }

  #watch(step: Promise<unknown>): void {
    step.catch(this.#broken.resolve);
  }
}
