import { readValue } from '../codec/read-value.js';
import { summarize } from '../codec/thrown.js';
import { CheckpointError } from '../errors.js';
import { SparseList } from '../support/sparse-list.js';
import type { Appender } from './appender.js';
import { fingerprint } from './fingerprint.js';
import { RECORD_HEADER, RESULT_HEADER, sealRecord } from './format.js';
import type { Records } from './records.js';

export const START_OVER = 'Use another path, or delete the file to start over.';

export function refusal(path: string, reason: string, remedy: string, cause?: unknown): CheckpointError {
  return new CheckpointError(
    `Cannot use the checkpoint ${path}: ${reason}. ${remedy}`,
    cause ? { cause } : {},
  );
}

export function otherTask(path: string, index: number): CheckpointError {
  const remedy = `Keep the tasks in their order, with new ones at the end. ${START_OVER}`;
  return refusal(path, `task ${index} is different from the one that it recorded`, remedy);
}

/** Wraps an error of the system. */
export function failure(path: string, error: unknown): CheckpointError {
  if (error instanceof CheckpointError) return error;
  const isFull = ['ENOSPC', 'EDQUOT', 'EFBIG'].includes((error as NodeJS.ErrnoException).code ?? '');
  return isFull
    ? refusal(
        path,
        `the disk is full (${summarize(error)})`,
        'Make room and run the job again to go on.',
        error,
      )
    : refusal(
        path,
        summarize(error),
        'Check that its folder exists, and that the file can be read and written.',
        error,
      );
}

/** An open, locked and verified checkpoint file. */
export class Checkpoint {
  /** Of the tasks that are to run, by index. */
  readonly #fingerprints = new SparseList<number>();

  constructor(
    private readonly path: string,
    private readonly records: Records,
    private readonly appender: Appender,
    private readonly release: () => Promise<void>,
  ) {}

  get recordCount(): number {
    return this.records.count;
  }

  /** The recorded result of a task, if there is one. Tasks come in input order. */
  restore(index: number, task: unknown): { result: unknown; size: number } | undefined {
    try {
      const print = fingerprint(task);
      const payload = this.records.find(index);
      if (!payload) return void this.#fingerprints.set(index, print);
      if (payload.readDoubleLE(8) !== print) throw otherTask(this.path, index);
      return { result: readValue(payload, RESULT_HEADER), size: payload.length };
    } catch (error) {
      throw failure(this.path, error);
    }
  }

  save(index: number, bytes: Buffer, start: number, end: number): void {
    const { out } = this.appender;
    const length = RESULT_HEADER + end - start;
    const at = out.claim(RECORD_HEADER + length) + RECORD_HEADER;
    const target = out.bytes;
    out.view.setFloat64(at, index, true);
    out.view.setFloat64(at + 8, this.#fingerprints.take(index)!, true);
    if (end - start > 64) bytes.copy(target, at + RESULT_HEADER, start, end);
    else for (let i = 0; i < end - start; i++) target[at + RESULT_HEADER + i] = bytes[start + i] ?? 0;
    sealRecord(out, length);
  }

  /** The task has failed. */
  forget(index: number): void {
    this.#fingerprints.take(index);
  }

  flush(): void {
    this.appender.flush();
  }

  async close(): Promise<void> {
    try {
      await this.appender.finish();
    } catch (error) {
      throw failure(this.path, error);
    } finally {
      await this.release();
    }
  }
}
