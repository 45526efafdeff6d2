import { unclonable } from '../executor/task-error.js';
import { readSections } from '../formats/sections.js';
import type { TaskHash } from '../formats/task-hash.js';
import { Results, ResultsWriter } from '../protocol/results.js';
import {
  type EncodedTask,
  endOf,
  mayBeUnterminated,
  sliceOf,
  startOf,
  taskAt,
  type TaskRange,
} from '../protocol/tasks.js';
import type { FailureCause } from '../run/progress/causes.js';
import type { Receipt } from '../run/store/store.js';
import { BufferPool, MAX_REUSED_BYTES } from '../support/buffer-pool.js';
import type { ColumnArranger } from './arranger.js';
import type { SavedOutcome } from './resume/ahead-file.js';

/** Where results have come from: a worker, or an earlier run. */
export type Origin = { pid: number | undefined } | 'restored';

/** Outcomes that can be written as they are. */
export type Finished =
  | { kind: 'text'; results: Results }
  | { kind: 'failure'; line: string; hash: TaskHash; cause?: FailureCause | undefined };

/** A result that has come before the columns are known, and may not fit them. Its task has no outcome yet. */
type Unarranged = { kind: 'sections'; task: EncodedTask; results: Results; origin: Origin };

/** Holds the outcomes of a `write`, which come in any order, until all those before them have come. */
export class WaitingOutput {
  count = 0;
  bytes = 0;
  readonly #pool = new BufferPool();
  /** By the position of their first task. */
  readonly #waiting = new Map<number, Finished | Unarranged>();
  /** The highest position that has had an outcome. */
  #lastPosition = -1;
  /** The task at that position, if it may be a record without a line end. It waits for a later one, or for the end. */
  #unterminated: { position: number; length: number; outcome?: Finished } | undefined;

  /** `holdsUnterminated`: a last record without a line end is kept for `takeUnterminated`. */
  constructor(
    private readonly arranger: ColumnArranger,
    private readonly hashOf: (tasks: TaskRange) => TaskHash,
    private readonly holdsUnterminated: boolean,
  ) {}

  /** Finished text whose sums are complete. This is the way of nearly all results, and it looks at no single task. */
  addText(tasks: TaskRange, results: Results, origin: Origin): Receipt {
    const last = this.#noteTasks(tasks, results.isTotal && tasks.count > 1) ? tasks.count - 1 : 0;
    if (last > 0) this.#put(tasks.position, { kind: 'text', results: this.#copy(results.slice(0, last)) });
    this.#put(tasks.position + last, {
      kind: 'text',
      results: this.#copy(last > 0 ? results.slice(last) : results),
    });
    return receiptFor(tasks, origin);
  }

  /** Any other results, which are taken apart. */
  *addEach(tasks: TaskRange, results: Results, origin: Origin): Generator<Receipt> {
    const text = new ResultsWriter();
    for (let place = 0; place <= tasks.count; place++) {
      const refusal =
        place < tasks.count
          ? this.#arrange(taskAt(tasks, place), results.slice(place, place + 1), origin, text)
          : [];
      if (!refusal) continue;
      if (text.count > 0) yield this.addText(sliceOf(tasks, place - text.count, place), text.take(), origin);
      yield* refusal;
    }
  }

  addFailure(task: EncodedTask, line: string, cause?: FailureCause): void {
    this.#noteTasks(task);
    this.#put(task.position, { kind: 'failure', line, hash: this.hashOf(task), cause });
  }

  /** Takes out what begins at `position`, if that can be written. Its memory is lent until `giveBack`. */
  take(position: number): Finished | undefined {
    const next = this.#waiting.get(position);
    if (!next || next.kind === 'sections') return undefined;
    this.#remove(position, next);
    if (this.#unterminated?.position !== position) return next;
    // It no longer counts as waiting, or a large one would keep the run from pulling the task that frees it.
    this.#unterminated.outcome = next;
    return undefined;
  }

  /** Whether the next outcome in line is held, since it may be the last record's. */
  get isHoldingUnterminated(): boolean {
    return this.#unterminated?.outcome !== undefined;
  }

  /** The input has ended. Gives the outcome that is held, with the length of its record. */
  takeUnterminated(): { outcome: Finished; length: number } | undefined {
    const open = this.#unterminated;
    this.#unterminated = undefined;
    return open?.outcome && { outcome: open.outcome, length: open.length };
  }

  /** The lines of the failures that wait, in input order. */
  rejects(): string {
    return this.#all()
      .sort(([a], [b]) => a - b)
      .map(([, each]) => (each.kind === 'failure' ? each.line : ''))
      .join('');
  }

  giveBack(finished: Finished): void {
    if (finished.kind === 'text') this.#pool.giveBack(finished.results.bytes);
  }

  /** Whether the task at `position`, which is the next to be written, has the first record. */
  givesColumns(position: number): boolean {
    return this.#waiting.get(position)?.kind === 'sections';
  }

  /** Makes that task's keys the columns and arranges all that has waited for them, or else refuses the task. */
  *inferColumns(position: number): Generator<Receipt> {
    const first = this.#waiting.get(position) as Unarranged;
    try {
      this.arranger.inferFrom(readSections(first.results.payload));
    } catch (error) {
      this.#remove(position, first);
      yield refusalOf(first.task, error, first.origin);
      return;
    }
    const receipts: Receipt[] = [];
    for (const [position, each] of [...this.#waiting]) {
      if (each.kind !== 'sections') continue;
      this.#remove(position, each);
      receipts.push(...this.addEach(each.task, each.results, each.origin));
    }
    yield* receipts;
  }

  /** All that it holds, task by task. */
  *outcomes(): Generator<SavedOutcome> {
    for (const [position, each] of this.#all()) {
      const { kind } = each;
      if (kind === 'failure')
        yield { position, kind, bytes: Buffer.from(each.line), written: 0, ...each.hash };
      else if (kind === 'sections')
        yield { position, kind, bytes: each.results.payload, written: 0, ...this.hashOf(each.task) };
      else
        for (let place = 0; place < each.results.count; place++) {
          const { payload, sums } = each.results.slice(place, place + 1);
          yield { position: position + place, kind, bytes: payload, ...sums };
        }
    }
  }

  /** Gives nothing if the result has been added to `text`. */
  #arrange(task: EncodedTask, result: Results, origin: Origin, text: ResultsWriter): Receipt[] | undefined {
    const { payload } = result;
    const sections = result.isText
      ? [{ count: result.sums.written, keys: '', text: payload }]
      : readSections(payload);
    if (!this.arranger.canArrange(sections)) {
      this.#noteTasks(task);
      const results = result.size > MAX_REUSED_BYTES ? result : Results.decode(result.encode());
      this.#put(task.position, { kind: 'sections', task, results, origin });
      return [];
    }
    let pieces: Buffer[];
    try {
      pieces = this.arranger.arrange(sections);
    } catch (error) {
      return [refusalOf(task, error, origin)];
    }
    if (text.count === 0) text.begin();
    text.out.reserve(pieces.reduce((sum, { length }) => sum + length, 0));
    for (const piece of pieces) text.out.append(piece);
    text.add({ written: sections.reduce((sum, { count }) => sum + count, 0), ...this.hashOf(task) });
    return undefined;
  }

  #all(): [number, Finished | Unarranged][] {
    const open = this.#unterminated;
    return open?.outcome ? [[open.position, open.outcome], ...this.#waiting] : [...this.#waiting];
  }

  /** Gives whether the last of these tasks is to be held. A record without a line end has a total of its own. */
  #noteTasks(tasks: TaskRange, isIndivisible = false): boolean {
    const place = tasks.count - 1;
    const position = tasks.position + place;
    if (!this.holdsUnterminated || position < this.#lastPosition) return false;
    this.#lastPosition = position;
    if (this.#unterminated?.outcome) this.#put(this.#unterminated.position, this.#unterminated.outcome);
    this.#unterminated =
      !isIndivisible && mayBeUnterminated(tasks)
        ? { position, length: endOf(tasks, place) - startOf(tasks, place) }
        : undefined;
    return this.#unterminated !== undefined;
  }

  /** The memory of a large range is never used again by its sender. */
  #copy(results: Results): Results {
    if (results.size > MAX_REUSED_BYTES) return results;
    return Results.decode(results.encode(this.#pool.take(results.encodedSize)));
  }

  #put(position: number, outcomes: Finished | Unarranged): void {
    this.#waiting.set(position, outcomes);
    this.#weigh(outcomes, 1);
  }

  #remove(position: number, outcomes: Finished | Unarranged): void {
    this.#waiting.delete(position);
    this.#weigh(outcomes, -1);
  }

  #weigh(outcomes: Finished | Unarranged, sign: number): void {
    const isFailure = outcomes.kind === 'failure';
    this.count += sign * (isFailure ? 1 : outcomes.results.count);
    this.bytes += sign * (isFailure ? outcomes.line.length : outcomes.results.size);
  }
}

function receiptFor(tasks: TaskRange, origin: Origin): Receipt {
  return origin === 'restored'
    ? { kind: 'restored', tasks, succeeded: tasks.count, failed: 0 }
    : { kind: 'stored', tasks };
}

function refusalOf(task: EncodedTask, error: unknown, origin: Origin): Receipt {
  const pid = origin === 'restored' ? undefined : origin.pid;
  return { kind: 'refused', tasks: task, failure: unclonable('output', error, pid) };
}
