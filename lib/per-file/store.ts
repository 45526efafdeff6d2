import type { TaskError } from '../errors.js';
import { unseenColumnsWarning } from '../protocol/column-report.js';
import type { Results } from '../protocol/results.js';
import type { EncodedTask, TaskRange } from '../protocol/tasks.js';
import type { FileCounts } from '../run/job/file-access.js';
import type { FileFollower, InputFile } from '../run/source/input-files.js';
import type { Backpressure, CodeInfo, Receipt, Store, StorePlan } from '../run/store/store.js';
import { BufferPool } from '../support/buffer-pool.js';
import type { Clock } from '../support/clock.js';
import { deferred } from '../support/deferred.js';
import { ColumnArranger } from '../write/arranger.js';
import { rejectLine } from '../write/reject-line.js';
import { lookAheadOfWrite } from '../write/write-store.js';
import { DraftQueue } from './draft-queue.js';
import { OpenUnits } from './open-units.js';
import { OrderedRejects } from './ordered-rejects.js';
import type { Draft, FileOutput } from './output.js';
import { Publisher } from './publisher.js';
import { Skipper } from './skipper.js';
import { ContentHash } from './table/content.js';
import type { Done } from './table/entry.js';
import type { FileTable } from './table/table.js';
import { Unit } from './unit.js';

/**
 * A file under way counts as this many tasks, which allows a few dozen for each worker. More would only wait for the
 * disk, where a kill loses them and they outlive V8's young generation.
 */
const TASKS_PER_FILE = 1024;

/** Puts the outcomes of each input file into a draft of its own. No file waits for another. */
export class PerFileStore implements Store, Backpressure, FileFollower {
  readonly backpressure = this;
  readonly isStreaming = true;
  readonly mayRestore = false;
  readonly #broken = deferred<unknown>();
  readonly broken = this.#broken.promise;
  changed: readonly InputFile[] | undefined;
  readonly #publisher: Publisher;
  /** Only if the job has `rejects`. */
  readonly #rejects: OrderedRejects | undefined;
  readonly #queue = new DraftQueue(this.#broken.resolve);
  readonly #pool = new BufferPool();
  readonly #units = new OpenUnits();
  /** Has the columns of all files, unless each has its own. */
  readonly #arranger: ColumnArranger | undefined;
  /** Only with `incremental`. */
  #table: FileTable | undefined;
  #skipper: Skipper | undefined;
  /** Lets the source go on, which waits to hear of the columns. */
  #onColumns: (() => void) | undefined;
  #written = 0;
  #unseenColumns: readonly string[] | undefined;
  #keepsRejects = false;

  constructor(
    private readonly plan: StorePlan,
    private readonly output: FileOutput,
    clock: Clock,
  ) {
    this.#publisher = new Publisher(plan, output, clock);
    if (plan.rejects !== undefined)
      this.#rejects = new OrderedRejects(
        (lines) => void this.#publisher.addRejects(lines).catch(this.#broken.resolve),
      );
    this.#arranger = output.hasOwnColumns ? undefined : new ColumnArranger(output);
  }

  get keptRejects(): string | undefined {
    return this.#publisher.keptRejects;
  }

  get columns(): string {
    return this.#arranger?.inferred ?? '';
  }

  get note(): string | undefined {
    return this.#table?.note;
  }

  get written(): number {
    const kept = this.#table?.kept ?? [];
    return kept.reduce((sum, { written }) => sum + written, this.#written + (this.#skipper?.written ?? 0));
  }

  get fileCounts(): FileCounts | undefined {
    return this.#table?.counts;
  }

  get heldCount(): number {
    return this.#units.waitingCount + this.#queue.count + TASKS_PER_FILE * this.#units.size;
  }

  get heldBytes(): number {
    return this.#units.waitingBytes + this.#queue.bytes + this.#publisher.queuedBytes;
  }

  get awaitedPosition(): number {
    const first = this.#units.first;
    return !first || this.#queue.bytes + this.#publisher.queuedBytes > 0 ? -1 : first.nextPosition;
  }

  readonly lookAhead = lookAheadOfWrite;

  async open({ versions }: CodeInfo): Promise<number> {
    const { plan, output } = this;
    const files = plan.source.files!;
    await this.#publisher.open();
    if (plan.incremental) {
      const { FileTable } = await import('./table/table.js');
      const table = (this.#table = await FileTable.open(plan, versions, output, this.#broken.resolve));
      this.#skipper = new Skipper(table, this.#arranger, this.#rejects, plan.spec.fold !== undefined);
      this.changed = files.list.filter((file) => !table.unchanged.has(file));
      await output.makeWay?.(table, this.changed);
    }
    await this.#publisher.begin();
    files.follow(this);
    let count = 0;
    for (const { succeeded, failed } of this.#table?.unchanged.values() ?? []) count += succeeded + failed;
    return count;
  }

  skip(file: InputFile, index: number): number | undefined | Promise<number | undefined> {
    if (this.#units.size === 0 || !this.#skipper?.needsColumns(file)) return this.#skipper?.skip(file, index);
    return new Promise<void>((resolve) => (this.#onColumns = resolve)).then(() => this.skip(file, index));
  }

  began(file: InputFile, index: number, position: number): void {
    const { output, plan } = this;
    const unit = new Unit(file, index, position, this.#arranger ?? new ColumnArranger(output), this.#pool);
    if (this.#table && plan.source.files!.hasRecords) unit.hash = new ContentHash();
    unit.draft = output.draft({
      file,
      index,
      header: () => [
        Buffer.from((output.prefix ?? '') + (unit.arranger.columns?.headerRow(plan.spec.warn) ?? '')),
      ],
      attempt: () => unit.attempt,
      hasFailed: () => unit.failed > 0,
      keep: (bytes) => this.#table!.log.addPiece(bytes),
    });
    this.#units.add(unit);
    this.#rejects?.begin(file);
  }

  read({ name }: InputFile, bytes: Buffer): void {
    this.#units.get(name)!.hash?.add(bytes);
  }

  ended({ name }: InputFile, count: number): void {
    this.#units.change(this.#units.get(name)!, (unit) => (unit.count = count));
  }

  restore(tasks: TaskRange): Receipt[] {
    return [{ kind: 'missing', tasks }];
  }

  completed(tasks: TaskRange, results: Results, pid: number | undefined): Receipt[] {
    return this.#units.change(this.#units.get(tasks.block.file!)!, (unit) => {
      unit.attempt = tasks.attempt;
      return results.isTotal || results.isText
        ? [unit.waiting.addText(tasks, results, { pid })]
        : [...unit.waiting.addEach(tasks, results, { pid })];
    });
  }

  failed(task: EncodedTask, error: TaskError, _size: number, isStopping: boolean): void {
    const unit = this.#units.get(task.block.file!)!;
    this.output.failed?.(unit.file, task);
    // Its file is left undone. In a stopping run, the stop may be what failed it.
    if (isStopping) return;
    // The table keeps the lines in any case, since a later run may ask for them.
    const line = (this.#rejects ?? this.#table) ? rejectLine(error, task, this.plan.source) : '';
    this.#units.change(unit, () => unit.addFailure(task, error, line));
  }

  noteUnseenColumns(names: readonly string[]): void {
    this.#unseenColumns = names.filter((name) => this.#unseenColumns?.includes(name) ?? true);
  }

  *flush(): Generator<Receipt> {
    yield* this.#skipper?.takeReceipts() ?? [];
    for (let unit; (unit = this.#units.takeTouched());) {
      const done = this.#write(unit);
      unit.isTouched = false;
      if (done) yield { kind: 'writing', done };
      yield* this.#units.inferColumns(this.#arranger ? this.#units.first : unit, !!this.#arranger);
    }
    if (this.#units.size === 0 || this.#arranger?.columns) this.#onColumns?.();
  }

  async sync(): Promise<void> {
    await this.#queue.drain();
    await this.#table?.log.sync();
  }

  abort(reason: unknown): void {
    this.#publisher.abort(reason);
  }

  keepRejects(): void {
    this.#keepsRejects = true;
  }

  async close(isComplete: boolean): Promise<void> {
    await this.sync();
    if (isComplete) return this.#publisher.prepare(this.#table, this.#arranger?.columns?.names);
    if (!this.#keepsRejects || !this.#rejects) return;
    await this.#publisher.finishRejects(
      this.#rejects.rest((file) => this.#units.get((file as InputFile).name)?.waiting.rejects() ?? ''),
    );
  }

  async publish(): Promise<void> {
    await this.#publisher.publish();
    // The files that were passed over may have had any column.
    if (this.#unseenColumns?.length && !this.#skipper?.fileCount)
      this.plan.spec.warn(unseenColumnsWarning(this.#unseenColumns));
  }

  async release(): Promise<void> {
    await this.#publisher.release();
    await this.#table?.log.close();
  }

  /** Hands its draft all that waits for no earlier task of the file. Gives a promise if there is any. */
  #write(unit: Unit): Promise<void> | undefined {
    const { file } = unit;
    const draft = unit.draft!;
    const first = unit.nextPosition;
    const taken = this.#units.change(unit, () => unit.take());
    const { isComplete } = unit;
    if (taken.length === 0 && !isComplete) return undefined;
    if (isComplete) {
      this.#units.remove(unit);
      this.#written += unit.written;
    }
    const pieces = taken.flatMap((each) =>
      each.kind === 'text' && each.results.size > 0 ? each.results.payload : [],
    );
    const lines = taken.map((each) => (each.kind === 'failure' ? each.line : '')).join('');
    this.#rejects?.add(file, lines, isComplete);
    const bytes = pieces.reduce((sum, { length }) => sum + length, lines.length);
    const done = isComplete && unit.toDone();
    return (unit.writing = this.#queue.add(
      unit.writing,
      { count: unit.nextPosition - first + (done ? TASKS_PER_FILE : 0), bytes },
      async () => {
        if (lines && this.#table) (unit.rejects ??= []).push(this.#table.log.addPiece([Buffer.from(lines)]));
        await (done ? this.#finish(unit, draft, pieces, done) : draft.write(pieces));
        for (const each of taken) unit.waiting.giveBack(each);
      },
    ));
  }

  /** The table hears of a file before that gets its name, so that no kill leaves one of which it knows nothing. */
  async #finish({ file, rejects, hash }: Unit, draft: Draft, pieces: Buffer[], done: Done): Promise<void> {
    const made = await draft.finish(pieces);
    // An object that begins with a spread and then gains fields gets a hidden class of its own, for each file.
    const entry = await this.#table?.save(file, { rejects, ...done, ...made }, hash?.content);
    const placed = await draft.place?.();
    if (!entry || !placed) return;
    const stale = entry.stale?.filter(({ path }) => path !== placed.path);
    this.#table!.log.shelve(
      Object.assign(entry, { outputs: [placed], stale: stale?.length ? stale : undefined }),
    );
  }
}
