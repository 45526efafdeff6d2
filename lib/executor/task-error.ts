import { decodeThrown, encodeThrown, summarize } from '../codec/thrown.js';
import { SerializationError, TaskError, TaskTimeoutError, WorkerCrashError } from '../errors.js';
import type { Failure } from './executor.js';

export function unclonable(what: 'task' | 'result', error: unknown, pid?: number): Failure {
  return { kind: 'unclonable', what, thrown: encodeThrown(error), pid };
}

/** The message leaves out the task's value, which may be large or private. */
export function toTaskError(failure: Failure, index: number, task: unknown, attempts: number): TaskError {
  const details = { index, task, attempts, pid: failure.pid };
  const subject = attempts > 1 ? `Task ${index}, tried ${attempts} times,` : `Task ${index}`;
  switch (failure.kind) {
    case 'threw': {
      const cause = decodeThrown(failure.thrown);
      const hint = failure.hint ? `\n${failure.hint}` : '';
      return new TaskError(`${subject} failed: ${summarize(cause)}${hint}`, { ...details, cause });
    }
    case 'timeout': {
      const remedy = 'If it needs longer, raise "resultTimeoutMs" ("timeoutMs" for a single call).';
      return new TaskTimeoutError(`${subject} timed out after ${failure.timeoutMs} ms. ${remedy}`, details);
    }
    case 'crash': {
      const { exitCode, signal, thrown } = failure;
      const cause = thrown && { cause: decodeThrown(thrown) };
      const message = `${subject} failed: its worker ${failure.how}`;
      return new WorkerCrashError(message, { ...details, exitCode, signal, ...cause });
    }
    case 'unclonable': {
      const cause = decodeThrown(failure.thrown);
      const what = failure.what === 'task' ? `Task ${index}` : `The result of task ${index}`;
      const reason = summarize(cause instanceof Error ? cause.message : cause);
      const remedy =
        cause instanceof RangeError ? '' : ' Only values that structuredClone accepts can travel.';
      const message = `${what} cannot be cloned: ${reason.replace(/\.?$/, '.')}${remedy}`;
      return new SerializationError(message, { ...details, cause });
    }
  }
}
