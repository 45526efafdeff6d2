import { unclonable } from '../executor/task-error.js';
import { readSections } from '../formats/sections.js';
import type { TaskHash } from '../formats/task-hash.js';
import { Results, ResultsWriter } from '../protocol/results.js';
import { type EncodedTask, endOf, sliceOf, startOf, taskAt, type TaskRange } from '../protocol/tasks.js';
import type { FailureCause } from '../run/progress/causes.js';
import type { Receipt } from '../run/store/store.js';
import { type BufferPool, MAX_REUSED_BYTES } from '../support/buffer-pool.js';
import type { ColumnArranger } from './arranger.js';
import type { SavedOutcome } from './resume/ahead-file.js';
import { Tally } from './tally.js';

/** Where results have come from: a worker, or an earlier run. */
export type Origin = { pid: number | undefined } | 'restored';

/** Outcomes that can be written as they are. */
export type Finished = (
  | { kind: 'text'; results: Results }
  | { kind: 'failure'; index: number; line: string; hash: TaskHash; cause?: FailureCause | undefined }
) & {
  /** Only for the run's last record, if that has no line end: its length. */
  unterminatedLength?: number | undefined;
};

/** A result that has come before the columns are known, and may not fit them. Its task has no outcome yet. */
type Unarranged = { kind: 'sections'; task: EncodedTask; results: Results; origin: Origin };

/** Holds the outcomes of a `write`, which come in any order, until all those before them have come. */
export class WaitingOutput {
  count = 0;
  bytes = 0;
  /** By the position of their first task. */
  readonly #waiting = new Map<number, Finished | Unarranged>();

  constructor(
    private readonly arranger: ColumnArranger,
    private readonly hashOf: (tasks: TaskRange) => TaskHash,
    private readonly pool: BufferPool,
  ) {}

  /** Finished text whose sums are complete. This is the way of nearly all results, and it looks at no single task. */
  addText(tasks: TaskRange, results: Results, origin: Origin): Receipt {
    this.#put(tasks.position, {
      kind: 'text',
      results: this.#copy(results),
      unterminatedLength: unterminatedLengthOf(tasks),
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
    const [hash, unterminatedLength] = [this.hashOf(task), unterminatedLengthOf(task)];
    this.#put(task.position, { kind: 'failure', index: task.index, line, hash, cause, unterminatedLength });
  }

  /** Takes out what begins at `position`, if that can be written. Its memory is lent until `giveBack`. */
  take(position: number): Finished | undefined {
    const next = this.#waiting.get(position);
    if (!next || next.kind === 'sections') return undefined;
    this.#remove(position, next);
    return next;
  }

  /** The lines of the failures that wait, in input order. */
  rejects(): string {
    return [...this.#waiting]
      .sort(([a], [b]) => a - b)
      .map(([, each]) => (each.kind === 'failure' ? each.line : ''))
      .join('');
  }

  giveBack(finished: Finished): void {
    if (finished.kind === 'text') this.pool.giveBack(finished.results.bytes);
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
    yield* this.arrangeWaiting();
  }

  /** Arranges all that has waited for the columns, once the arranger has those. */
  *arrangeWaiting(): Generator<Receipt> {
    const receipts: Receipt[] = [];
    for (const [position, each] of [...this.#waiting]) {
      if (each.kind !== 'sections') continue;
      this.#remove(position, each);
      receipts.push(...this.addEach(each.task, each.results, each.origin));
    }
    yield* receipts;
  }

  /** All that it holds, task by task, or else total by total. */
  *outcomes(): Generator<SavedOutcome> {
    for (const [position, each] of this.#waiting) {
      const { kind } = each;
      if (kind === 'failure')
        yield { position, kind, bytes: Buffer.from(each.line), written: 0, ...each.hash };
      else if (kind === 'sections')
        yield { position, kind, bytes: each.results.payload, written: 0, ...this.hashOf(each.task) };
      else if (each.results.isTotal) {
        if (each.results.size > 0) yield this.#totalAt(position, each.results);
      } else
        for (let place = 0; place < each.results.count; place++) {
          const { payload, sums } = each.results.slice(place, place + 1);
          yield { position: position + place, kind, bytes: payload, ...sums };
        }
    }
  }

  /** The first range of a total carries it, and its other ranges follow with no bytes. */
  #totalAt(position: number, first: Results): SavedOutcome {
    const tally = new Tally();
    for (let results: Results | undefined = first; results;) {
      tally.add({ succeeded: results.count, failed: 0, ...results.sums });
      const next = this.#waiting.get(position + tally.count);
      results = next?.kind === 'text' && next.results.size === 0 ? next.results : undefined;
    }
    return {
      position,
      kind: 'total',
      bytes: first.payload,
      written: tally.count,
      low: tally.low,
      high: tally.high,
    };
  }

  /** Gives nothing if the result has been added to `text`. */
  #arrange(task: EncodedTask, result: Results, origin: Origin, text: ResultsWriter): Receipt[] | undefined {
    const { payload } = result;
    const sections = result.isText
      ? [{ count: result.sums.written, keys: '', text: payload }]
      : readSections(payload);
    if (!this.arranger.canArrange(sections)) {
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

  /** The memory of a large range is never used again by its sender. */
  #copy(results: Results): Results {
    if (results.size > MAX_REUSED_BYTES) return results;
    return Results.decode(results.encode(this.pool.take(results.encodedSize)));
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

function unterminatedLengthOf(tasks: TaskRange): number | undefined {
  return tasks.block.unterminated === 'last' ? endOf(tasks) - startOf(tasks) : undefined;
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
