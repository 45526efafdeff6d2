import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { readValue } from '../codec/read-value.js';
import type { TaskError } from '../errors.js';
import { unclonable } from '../executor/task-error.js';
import { type EncodedTask, isUnclonable } from '../protocol/tasks.js';
import type { Ledger, LedgerOwner } from './ledger.js';
import type { Settled, Sink } from './sink.js';

/** Decodes results for a sink, and records them in the checkpoint. */
export class ValueLedger implements Ledger {
  #checkpoint: Checkpoint | undefined;

  constructor(
    private readonly run: LedgerOwner,
    readonly backpressure: Sink,
  ) {}

  open(): Promise<void> | undefined {
    const { checkpoint } = this.run.plan;
    return checkpoint === undefined ? undefined : this.#openCheckpoint(checkpoint);
  }

  mayRestore(): boolean {
    return this.#checkpoint !== undefined;
  }

  restore(task: EncodedTask, value: unknown): boolean {
    const { plan, counter } = this.run;
    if (!this.#checkpoint || isUnclonable(task)) return false;
    try {
      if (task.layout) value = plan.source.records!.parse(task);
    } catch (error) {
      this.run.failed(task, unclonable('record', error));
      return true;
    }
    const restored = this.#checkpoint.restore(task.index, value);
    if (!restored) return false;
    counter.restore(1, 0);
    this.#settle(task, 'restored', restored.result, restored.size);
    return true;
  }

  succeeded(task: EncodedTask, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    let result: unknown;
    try {
      result = readValue(bytes, start);
    } catch (error) {
      return this.run.failed(task, unclonable('result', error, pid));
    }
    this.#checkpoint?.save(task.index, bytes, start, end);
    this.run.counter.succeed();
    this.#settle(task, 'fulfilled', result, end - start);
  }

  failed(task: EncodedTask, error: TaskError, size: number): void {
    this.#checkpoint?.forget(task.index);
    this.#settle(task, 'rejected', error, size);
  }

  flush(): void {
    this.#checkpoint?.flush();
    this.backpressure.flush?.();
  }

  async sync(): Promise<void> {
    await this.#checkpoint?.sync();
  }

  async close(): Promise<void> {
    await this.#checkpoint?.close();
  }

  #settle(encoded: EncodedTask, status: Settled['status'], value: unknown, size: number): void {
    const { index, position, start, end } = encoded;
    const { pending } = this.run;
    const task = this.backpressure.needsTasks ? pending.lateValueOf(encoded) : undefined;
    pending.remove(encoded);
    this.backpressure.accept({ index, position, task, status, value, weight: end - start + size });
  }

  async #openCheckpoint(path: string): Promise<void> {
    const { run } = this;
    const { spec, source, key } = run.plan;
    const { openCheckpoint } = await import('../checkpoint/open.js');
    if (run.isStopped) return;
    this.#checkpoint = await openCheckpoint({
      path,
      action: spec.action,
      callers: spec.callers,
      shared: spec.shared,
      key,
      warn: spec.warn,
      items: source.items,
      versions: run.versions,
      actionName: () => run.actionName(),
      onError: (error) => run.cannotContinue(error),
    });
    if (!source.isPartial) run.counter.expectRestored(this.#checkpoint?.expectedCount ?? 0);
  }
}
