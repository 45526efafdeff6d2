import { readValue } from '../../codec/read-value.js';
import type { TaskError } from '../../errors.js';
import { unclonable } from '../../executor/task-error.js';
import type { Results } from '../../protocol/results.js';
import { type EncodedTask, sizeOf, sliceOf, taskAt, type TaskRange } from '../../protocol/tasks.js';
import { deferred } from '../../support/deferred.js';
import type { Plan } from '../job/plan.js';
import type { Settled, Sink } from './sink.js';
import type { CodeInfo, Receipt, ResultsCheckpoint, Store } from './store.js';

/** Decodes results for a sink, and records them in the checkpoint. */
export class ValueStore implements Store {
  readonly #broken = deferred<unknown>();
  readonly broken = this.#broken.promise;
  #checkpoint: ResultsCheckpoint | undefined;
  /** Where the latest task came from. */
  #file: string | undefined;

  constructor(
    private readonly plan: Plan,
    readonly backpressure: Sink,
  ) {}

  get note(): string | undefined {
    return this.#checkpoint?.note;
  }

  get mayRestore(): boolean {
    return this.#checkpoint !== undefined;
  }

  open(code: CodeInfo): Promise<number> | undefined {
    const { checkpoint } = this.plan;
    return checkpoint === undefined ? undefined : this.#openCheckpoint(checkpoint, code);
  }

  *restore(range: TaskRange): Generator<Receipt> {
    if (range.block.fault) return void (yield { kind: 'missing', tasks: range });
    this.#file = range.block.file;
    for (let place = 0; place < range.count; place++) {
      const tasks = taskAt(range, place);
      let value: unknown;
      try {
        value = this.plan.source.pulledValueOf(tasks);
      } catch (error) {
        yield { kind: 'refused', tasks, failure: unclonable('record', error) };
        continue;
      }
      const restored = this.#checkpoint!.restore(tasks.index, value, tasks.block.unterminated !== undefined);
      if (restored) this.#accept(tasks, 'restored', [restored.result], restored.size);
      yield restored ? { kind: 'restored', tasks, succeeded: 1, failed: 0 } : { kind: 'missing', tasks };
    }
  }

  *completed(range: TaskRange, results: Results, pid: number | undefined): Generator<Receipt> {
    for (let from = 0; from < range.count; from++) {
      const values: unknown[] = [];
      const fault = this.#decode(range.index + from, results.slice(from), values);
      const to = from + values.length;
      if (to > from) {
        const tasks = sliceOf(range, from, to);
        this.#accept(tasks, 'fulfilled', values, results.startOf(to) - results.startOf(from));
        yield { kind: 'stored', tasks };
      }
      from = to;
      if (fault)
        yield { kind: 'refused', tasks: taskAt(range, to), failure: unclonable('result', fault.error, pid) };
    }
  }

  failed(task: EncodedTask, error: TaskError, size: number): void {
    this.#checkpoint?.forget(task.index);
    this.#accept(task, 'rejected', [error], size);
  }

  flush(): Receipt[] {
    this.#checkpoint?.flush();
    this.backpressure.flush?.();
    return [];
  }

  async sync(): Promise<void> {
    await this.#checkpoint?.sync();
  }

  async close(): Promise<void> {
    await this.#checkpoint?.close();
  }

  /** Decodes and saves results, up to the first that cannot be decoded. */
  #decode(index: number, results: Results, values: unknown[]): { error: unknown } | undefined {
    const { bytes, count } = results;
    const checkpoint = this.#checkpoint;
    for (let place = 0; place < count; place++) {
      const start = results.startOf(place);
      try {
        values.push(readValue(bytes, start));
      } catch (error) {
        return { error };
      }
      checkpoint?.save(index + place, bytes, start, results.startOf(place + 1));
    }
    return undefined;
  }

  #accept(range: TaskRange, status: Settled['status'], values: unknown[], size: number): void {
    const sink = this.backpressure;
    const tasks = sink.needsTasks ? this.plan.source.keep(range, !sink.isStreaming) : undefined;
    const { index, position } = range;
    sink.accept({ index, position, tasks, status, values, weight: sizeOf(range) + size });
  }

  #adviceOnInput(): string {
    if (this.#file === undefined) return '';
    const { files } = this.plan.source;
    const remedy = files?.hasRecords ? '`write` or `reduce` with "incremental: true"' : '"incremental: true"';
    const advice = ` With a new checkpoint, ${remedy} does only the files that have changed.`;
    return ` That task now comes from ${this.#file}.${files?.list.every(({ state }) => state) ? advice : ''}`;
  }

  async #openCheckpoint(path: string, code: CodeInfo): Promise<number> {
    const { spec, source, key, redoOnCodeChange, openResults } = this.plan;
    if (openResults) {
      this.#checkpoint = await openResults(this.plan, code.versions, this.#broken.resolve);
      return this.#checkpoint.expectedCount;
    }
    const { openCheckpoint } = await import('../../checkpoint/open.js');
    this.#checkpoint = await openCheckpoint({
      adviceOnInput: () => this.#adviceOnInput(),
      ...code,
      path,
      action: spec.action,
      callers: spec.callers,
      shared: spec.shared,
      key,
      redoOnCodeChange,
      warn: spec.warn,
      items: source.items,
      onError: this.#broken.resolve,
    });
    return source.isPartial ? 0 : (this.#checkpoint?.expectedCount ?? 0);
  }
}
