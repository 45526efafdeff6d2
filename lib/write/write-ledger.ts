import type { TaskError } from '../errors.js';
import { unclonable } from '../executor/task-error.js';
import type { EncodedTask } from '../protocol/tasks.js';
import type { Backpressure, Ledger, LedgerOwner } from '../run/ledger.js';
import type { WriteSummary } from '../run/options.js';
import { Assembly } from './assembly.js';
import { InputHash } from './input-hash.js';
import { targetsFor } from './places.js';
import { rejectLine } from './rejects.js';
import { type Span, Spans } from './spans.js';
import { Tally } from './tally.js';
import { type Commit, WriteCheckpoint } from './write-checkpoint.js';
import { Writer } from './writer.js';

/** The time between commits. Together with the batches under way, a kill then costs about a second of work. */
const COMMIT_MS = 500;
/** How long a run that has failed waits for a stream to take the output before the failure. */
const LAST_WRITES_MS = 1000;
/** For each worker: about three batches of small records, which is one running, one waiting and one not yet written. */
const AHEAD_PER_WORKER = { count: 32_768, bytes: 3 * 1024 * 1024 };
const MIN_AHEAD_BYTES = 16 * 1024 * 1024;

/** A result that has come before the columns of a CSV output are known, and may not fit them. */
interface EarlyResult {
  task: EncodedTask;
  bytes: Buffer;
  keys: string[];
  pid: number | undefined;
}

/** Puts the outcomes of a `write` into its files, in input order, and commits how far that has come. */
export class WriteLedger implements Ledger, Backpressure {
  readonly backpressure = this;
  readonly isStreaming = true;
  heldCount = 0;
  /** Counts the tasks whose output has been handed to the writer, or is there from an earlier run. */
  readonly #tally = new Tally();
  readonly #writer: Writer;
  readonly #assembly: Assembly;
  readonly #spans = new Spans();
  readonly #early = new Map<number, EarlyResult>();
  readonly #checkpoint: WriteCheckpoint | undefined;
  readonly #hash = new InputHash();
  #spanBytes = 0;
  /** The commit to go on from, until the tasks that it counts have been pulled again and compared. */
  #resuming: { commit: Commit; pulled: Tally } | undefined;
  #hasBegun = false;
  #cancelCommit: (() => void) | undefined;
  #cancelAbort: (() => void) | undefined;

  constructor(private readonly run: LedgerOwner) {
    const { checkpoint, source, rejects } = run.plan;
    const output = run.plan.output!;
    this.#writer = new Writer(
      targetsFor({ to: output.place, rejects, checkpoint, inputs: source.records?.paths ?? [] }),
    );
    this.#assembly = new Assembly(output.format);
    this.#checkpoint =
      checkpoint === undefined ? undefined : new WriteCheckpoint(checkpoint, run, output.format);
  }

  get summary(): WriteSummary {
    const { succeeded, failed, written } = this.#tally;
    return { succeeded, failed, restored: this.run.counter.progress().restored, written };
  }

  get doneCount(): number {
    return this.#tally.count;
  }

  get heldBytes(): number {
    return this.#spanBytes + this.#writer.queuedBytes;
  }

  get awaitedPosition(): number {
    return this.#writer.queuedBytes > 0 ? -1 : this.#tally.count;
  }

  lookAhead(parallelism: number): { count: number; bytes: number } {
    const { count, bytes } = AHEAD_PER_WORKER;
    return { count: count * (parallelism + 1), bytes: Math.max(MIN_AHEAD_BYTES, bytes * parallelism) };
  }

  async open(): Promise<void> {
    const { action } = this.run.plan.spec;
    const name =
      this.#checkpoint && action.kind === 'defined'
        ? await this.run.actionName()
        : 'name' in action
          ? action.name
          : '';
    if (name === undefined) return;
    const commit = await this.#checkpoint?.open(name, this.#writer);
    if (!this.#checkpoint) await this.#writer.each((target) => target.open());
    if (!commit) {
      this.#begin(undefined);
      // A commit from an earlier run must not outlast the output that it counts.
      return this.#commit();
    }
    this.#resuming = { commit, pulled: new Tally() };
    this.run.counter.expectRestored(commit.tally.count);
  }

  mayRestore(): boolean {
    return this.#resuming !== undefined;
  }

  restore(task: EncodedTask): boolean {
    if (!this.#resuming) return false;
    const { commit, pulled } = this.#resuming;
    const { count, low, high, succeeded, failed } = commit.tally;
    this.#hash.addTo(pulled, task);
    this.run.pending.remove(task);
    if (task.position + 1 < count) return true;

    if (pulled.low !== low || pulled.high !== high) throw this.#checkpoint!.otherInput(count, 'is different');
    this.#resuming = undefined;
    this.#tally.add(commit.tally);
    this.run.counter.restore(succeeded, failed);
    this.#begin(commit);
    return true;
  }

  succeeded(task: EncodedTask, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    const keys = this.#assembly.awaitedKeysOf(bytes, start, end);
    if (keys) {
      this.heldCount++;
      this.#spanBytes += end - start;
      return void this.#early.set(task.position, {
        task,
        bytes: Buffer.from(bytes.subarray(start, end)),
        keys,
        pid,
      });
    }
    const span = this.#spans.endingAt(task.position);
    const { length } = span.output;
    try {
      span.tally.written += this.#assembly.append(span.output, bytes, start, end);
    } catch (error) {
      return this.run.failed(task, unclonable('output', error, pid));
    }
    span.tally.succeeded++;
    this.run.counter.succeed();
    this.#settle(task, span, span.output.length - length);
  }

  failed(task: EncodedTask, error: TaskError): void {
    const { stopOnError, source, rejects } = this.run.plan;
    // The task is left undone, so that the next run tries it again. In a stopping run, the stop may be what failed it.
    if (stopOnError || this.run.isStopped) return;
    const span = this.#spans.endingAt(task.position);
    const line = rejects === undefined ? '' : rejectLine(error, source.records?.textOf(task));
    if (line) span.rejects.push(line);
    span.tally.failed++;
    this.#settle(task, span, line.length);
  }

  flush(): void {
    for (;;) {
      const span = this.#spans.take(this.#tally.count);
      if (span) this.#write(span);
      else if (this.#early.has(this.#tally.count)) this.#learnColumns();
      else return;
    }
  }

  sync(): Promise<void> {
    this.flush();
    return this.#commit();
  }

  abort(reason: unknown): void {
    this.#cancelAbort ??= this.run.clock.after(LAST_WRITES_MS, () => this.#writer.abort(reason));
  }

  async close(): Promise<void> {
    this.flush();
    if (this.#resuming && !this.run.isStopped)
      throw this.#checkpoint!.otherInput(this.#resuming.commit.tally.count, 'ends before');
    if (!this.run.isStopped) this.#watch(this.#writer.nextForEach((target) => target.end?.()));
    await this.#commit();
  }

  async conclude(isSuccess: boolean): Promise<void> {
    this.#cancelCommit?.();
    let isPublished = false;
    try {
      if (isSuccess) await this.#writer.publish();
      isPublished = isSuccess;
    } finally {
      await this.#writer.close(!isPublished && this.#checkpoint !== undefined).finally(() => {
        this.#cancelAbort?.();
        // A later `abort` must not start a timer that nobody cancels.
        this.#cancelAbort = () => undefined;
        return this.#checkpoint?.close();
      });
    }
  }

  #begin(commit: Commit | undefined): void {
    this.#hasBegun = true;
    if (commit?.columns) this.#assembly.setColumns(commit.columns);
    this.#watch(this.#writer.nextForEach((target, place) => target.begin?.(commit?.marks[place])));
    if (!commit) this.#writeHeader();
  }

  #settle(task: EncodedTask, span: Span, size: number): void {
    if (this.#checkpoint) this.#hash.addTo(span.tally, task);
    this.run.pending.remove(task);
    this.heldCount++;
    this.#spanBytes += size;
  }

  /** The next task in input order is the first that has a record, so its keys become the columns. */
  #learnColumns(): void {
    const first = this.#early.get(this.#tally.count)!;
    try {
      this.#assembly.learnColumns(first.keys, first.bytes);
    } catch (error) {
      return this.run.failed(this.#takeEarly(first), unclonable('output', error, first.pid));
    }
    this.#writeHeader();
    for (const early of [...this.#early.values()])
      this.succeeded(this.#takeEarly(early), early.bytes, 0, early.bytes.length, early.pid);
  }

  #takeEarly({ task, bytes }: EarlyResult): EncodedTask {
    this.#early.delete(task.position);
    this.heldCount--;
    this.#spanBytes -= bytes.length;
    return task;
  }

  #writeHeader(): void {
    const row = this.#assembly.columns?.headerRow(this.run.plan.spec.warn);
    if (row) this.#watch(this.#writer.append(Buffer.from(row)));
  }

  #write({ output, rejects, tally }: Span): void {
    const lines = rejects.join('');
    this.#spanBytes -= output.length + lines.length;
    this.#tally.add(tally);
    const onWritten = (): void => {
      this.heldCount -= tally.count;
      this.run.refillSoon();
    };
    this.#watch(this.#writer.append(output.written(), lines).then(onWritten));
    if (this.#checkpoint)
      this.#cancelCommit ??= this.run.clock.after(COMMIT_MS, () => this.#watch(this.#commit()));
  }

  /** Resolves once the writer has done all so far, and the checkpoint says so. */
  #commit(): Promise<void> {
    this.#cancelCommit?.();
    this.#cancelCommit = undefined;
    const checkpoint = this.#checkpoint;
    if (!checkpoint || !this.#hasBegun) return this.#writer.next(() => undefined);
    const { format } = this.run.plan.output!;
    const tally = new Tally().add(this.#tally);
    const columns = format.kind === 'csv' && !format.columns ? this.#assembly.columns?.names : undefined;
    return this.#writer.sync((marks) => checkpoint.save({ tally, marks, columns }));
  }

  #watch(step: Promise<unknown>): void {
    step.catch((error: unknown) => this.run.cannotContinue(error));
  }
}
