import type { TaskError } from '../errors.js';
import { unseenColumnsWarning } from '../protocol/column-report.js';
import type { Results } from '../protocol/results.js';
import type { EncodedTask, TaskRange } from '../protocol/tasks.js';
import type { FileFollower, InputFile } from '../run/source/input-files.js';
import type { Backpressure, Receipt, Store, StorePlan } from '../run/store/store.js';
import { BufferPool } from '../support/buffer-pool.js';
import type { Clock } from '../support/clock.js';
import { deferred } from '../support/deferred.js';
import { ColumnArranger } from '../write/arranger.js';
import { isStream, partialFileOf, targetFor } from '../write/paths.js';
import { rejectLine } from '../write/reject-line.js';
import type { Target } from '../write/targets/target.js';
import { LAST_WRITES_MS, lookAheadOfWrite } from '../write/write-store.js';
import { Writer } from '../write/writer.js';
import { DraftQueue } from './draft-queue.js';
import { OrderedRejects } from './ordered-rejects.js';
import type { Draft, FileOutput } from './output.js';
import { headerOf, Unit } from './unit.js';

/** For each worker. Finished files wait for the disk, and a kill would lose them. */
const LOOK_AHEAD_PATHS = 1024;

/** Puts the outcomes of each input file into a draft of its own. No file waits for another. */
export class PerFileStore implements Store, Backpressure, FileFollower {
  readonly backpressure = this;
  readonly isStreaming = true;
  readonly mayRestore = false;
  readonly #broken = deferred<unknown>();
  readonly broken = this.#broken.promise;
  written = 0;
  keptRejects: string | undefined;
  /** Has the output's own steps, and the rejects. */
  readonly #writer: Writer;
  readonly #rejects = new OrderedRejects(
    (lines) => void this.#writer.append([], lines).catch(this.#broken.resolve),
  );
  readonly #queue = new DraftQueue(this.#broken.resolve);
  readonly #pool = new BufferPool();
  /** The units that lack an outcome, by the names of their files and in their order. */
  readonly #units = new Map<string, { unit: Unit; draft: Draft }>();
  /** Those that have had news since the last `flush`. */
  readonly #touched = new Set<Unit>();
  readonly #waiting = { count: 0, bytes: 0 };
  #unseenColumns: readonly string[] | undefined;
  #keepsRejects = false;
  #cancelAbort: (() => void) | undefined;
  #isReleased = false;

  constructor(
    private readonly plan: StorePlan,
    private readonly output: FileOutput,
    private readonly clock: Clock,
  ) {
    const { rejects, spec } = plan;
    const others = rejects === undefined ? [] : [targetFor('rejects', rejects, false, spec.warn)];
    this.#writer = new Writer([this.#outputAsTarget(), ...others]);
  }

  get heldCount(): number {
    return this.#waiting.count + this.#queue.count;
  }

  get heldBytes(): number {
    return this.#waiting.bytes + this.#queue.bytes + this.#writer.queuedBytes;
  }

  get awaitedPosition(): number {
    const [first] = this.#units.values();
    return !first || this.#queue.bytes + this.#writer.queuedBytes > 0 ? -1 : first.unit.nextPosition;
  }

  lookAhead(parallelism: number): { count: number; bytes: number } {
    const usual = lookAheadOfWrite(parallelism);
    return this.plan.source.files!.hasRecords ? usual : { ...usual, count: LOOK_AHEAD_PATHS * parallelism };
  }

  async open(): Promise<number> {
    await this.#writer.each((target) => target.open());
    await this.#writer.nextForEach((target) => target.begin?.(undefined));
    this.plan.source.files!.follow(this);
    return 0;
  }

  began(file: InputFile, index: number, position: number): void {
    const { output, plan } = this;
    const unit = new Unit(file, index, position, new ColumnArranger(output), this.#pool);
    const draft = output.draft({
      file,
      index,
      header: () => headerOf(output.prefix, unit.arranger, plan.spec.warn),
      attempt: () => unit.attempt,
      hasFailed: () => unit.failed > 0,
    });
    this.#units.set(file.name, { unit, draft });
    this.#rejects.begin(file);
  }

  ended({ name }: InputFile, count: number): void {
    const { unit } = this.#units.get(name)!;
    unit.count = count;
    this.#touched.add(unit);
  }

  restore(tasks: TaskRange): Receipt[] {
    return [{ kind: 'missing', tasks }];
  }

  completed(tasks: TaskRange, results: Results, pid: number | undefined): Receipt[] {
    return this.#change(this.#unitOf(tasks), (unit) => {
      unit.attempt = tasks.attempt;
      return results.isTotal || results.isText
        ? [unit.waiting.addText(tasks, results, { pid })]
        : [...unit.waiting.addEach(tasks, results, { pid })];
    });
  }

  failed(task: EncodedTask, error: TaskError, _size: number, isStopping: boolean): void {
    const unit = this.#unitOf(task);
    this.output.failed?.(unit.file, task);
    // Its file is left undone. In a stopping run, the stop may be what failed it.
    if (isStopping) return;
    const line = this.plan.rejects === undefined ? '' : rejectLine(error, task, this.plan.source);
    this.#change(unit, () => unit.addFailure(task, error, line));
  }

  noteUnseenColumns(names: readonly string[]): void {
    this.#unseenColumns = names.filter((name) => this.#unseenColumns?.includes(name) ?? true);
  }

  *flush(): Generator<Receipt> {
    for (const unit of this.#touched) {
      const done = this.#write(unit);
      this.#touched.delete(unit);
      if (done) yield { kind: 'writing', done };
      if (unit.waiting.givesColumns(unit.nextPosition))
        yield* this.#change(unit, () => [...unit.waiting.inferColumns(unit.nextPosition)]);
    }
  }

  async sync(): Promise<void> {
    await this.#queue.drain();
  }

  abort(reason: unknown): void {
    if (!this.#isReleased)
      this.#cancelAbort ??= this.clock.after(LAST_WRITES_MS, () => this.#writer.abort(reason));
  }

  keepRejects(): void {
    this.#keepsRejects = true;
  }

  async close(isComplete: boolean): Promise<void> {
    await this.sync();
    if (isComplete) {
      await this.#writer.nextForEach((target) => target.end?.());
      return this.#writer.nextForEach((target) => target.prepare());
    }
    if (!this.#keepsRejects) return;
    const { rejects } = this.plan;
    const path = typeof rejects === 'string' && !isStream(rejects) ? rejects : undefined;
    const rest = this.#rejects.rest(
      (file) => this.#units.get((file as InputFile).name)?.unit.waiting.rejects() ?? '',
    );
    await this.#writer.finishRejects(rest, path === undefined);
    this.keptRejects = path;
  }

  async publish(): Promise<void> {
    await this.#writer.publish();
    if (this.#unseenColumns?.length) this.plan.spec.warn(unseenColumnsWarning(this.#unseenColumns));
  }

  async release(): Promise<void> {
    await this.#writer.close(false);
    this.keptRejects &&= partialFileOf(this.keptRejects) ?? this.keptRejects;
    this.#isReleased = true;
    this.#cancelAbort?.();
  }

  #unitOf({ block }: TaskRange): Unit {
    return this.#units.get(block.file!)!.unit;
  }

  /** Keeps count of what waits in all units together. */
  #change<T>(unit: Unit, change: (unit: Unit) => T): T {
    const { count, bytes } = unit.waiting;
    const result = change(unit);
    this.#waiting.count += unit.waiting.count - count;
    this.#waiting.bytes += unit.waiting.bytes - bytes;
    this.#touched.add(unit);
    return result;
  }

  /** Hands its draft all that waits for no earlier task of the file. Gives a promise if there is any. */
  #write(unit: Unit): Promise<void> | undefined {
    const { file } = unit;
    const { draft } = this.#units.get(file.name)!;
    const first = unit.nextPosition;
    const taken = this.#change(unit, () => unit.take());
    const { isComplete } = unit;
    if (taken.length === 0 && !isComplete) return undefined;
    if (isComplete) this.#units.delete(file.name);
    if (isComplete) this.written += unit.written;
    const pieces = taken.flatMap((each) =>
      each.kind === 'text' && each.results.size > 0 ? each.results.payload : [],
    );
    this.#rejects.add(
      file,
      taken.map((each) => (each.kind === 'failure' ? each.line : '')).join(''),
      isComplete,
    );
    const bytes = pieces.reduce((sum, { length }) => sum + length, 0);
    return this.#queue.add(draft, { count: unit.nextPosition - first || 1, bytes }, async () => {
      await (isComplete ? draft.finish(pieces) : draft.write(pieces));
      for (const each of taken) unit.waiting.giveBack(each);
      if (isComplete) await draft.place?.();
    });
  }

  /** So the output is published along with the rejects, as any other is. */
  #outputAsTarget(): Target {
    const { output } = this;
    return {
      name: output.name,
      open: () => output.open(),
      write: () => Promise.resolve(),
      prepare: () => output.prepare(),
      publish: () => output.publish(),
      close: () => output.close(),
    };
  }
}
