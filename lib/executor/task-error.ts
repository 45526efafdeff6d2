import { missingMethodHint } from '../codec/class-traits.js';
import { describeUnknownClass } from '../codec/classes.js';
import { summarize } from '../codec/summary.js';
import { decodeThrown, encodeThrown } from '../codec/thrown.js';
import {
  type Location,
  SerializationError,
  TaskError,
  TaskTimeoutError,
  WorkerCrashError,
} from '../errors.js';
import type { TimeoutTrace, Unclonable } from '../protocol/messages.js';
import type { Failure } from './executor.js';

export function unclonable(what: Unclonable, error: unknown, pid?: number): Failure {
  return { kind: 'unclonable', what, thrown: encodeThrown(error), pid };
}

/** The message leaves out the task's value, which may be large or private. */
export function toTaskError(
  failure: Failure,
  index: number,
  task: unknown,
  attempts: number,
  /** A record's place, or the file whose path the task is. */
  origin?: Location | string,
): TaskError {
  const location = typeof origin === 'object' ? origin : undefined;
  const details = { index, task, attempts, pid: failure.pid, location };
  const place = location ? `${location.file}:${location.line}` : (origin as string | undefined);
  const label = place ? `${index} (${place})` : index;
  const subject = attempts > 1 ? `Task ${label}, tried ${attempts} times,` : `Task ${label}`;
  switch (failure.kind) {
    case 'threw': {
      let unknownClass: string | undefined;
      const cause = decodeThrown(failure.thrown, (name) => (unknownClass ??= name));
      const summary = summarize(cause);
      const message = `${subject} failed: ${summary}`;
      if (unknownClass) {
        const reason = `What it threw cannot arrive as itself: ${describeUnknownClass(unknownClass)}.`;
        return new SerializationError(`${message}\n${reason}`, { ...details, cause });
      }
      const hint = failure.hint ?? missingMethodHint(summary);
      return new TaskError(hint ? `${message}\n${hint}` : message, { ...details, cause });
    }
    case 'timeout': {
      const remedy = 'If it needs longer, raise "resultTimeoutMs" ("timeoutMs" for a single call).';
      const { text, cause } = describeTrace(failure.whereabouts);
      const message = `${subject} timed out after ${failure.timeoutMs} ms. ${text}${remedy}`;
      return new TaskTimeoutError(message, { ...details, ...(cause && { cause }) });
    }
    case 'crash': {
      const { exitCode, signal, thrown } = failure;
      const cause = thrown && { cause: decodeThrown(thrown) };
      const message = `${subject} failed: its worker ${failure.how}`;
      return new WorkerCrashError(message, { ...details, exitCode, signal, ...cause });
    }
    case 'fold': {
      const cause = decodeThrown(failure.thrown);
      if (failure.what === 'total') {
        const reason = summarize(cause instanceof Error ? cause.message : cause).replace(/\.?$/, '.');
        return new SerializationError(`The total from task ${label} on cannot be cloned: ${reason}`, {
          ...details,
          cause,
        });
      }
      const message = `"add" failed for the result of task ${label}: ${summarize(cause)}`;
      return new TaskError(failure.hint ? `${message}\n${failure.hint}` : message, { ...details, cause });
    }
    case 'unclonable': {
      const cause = decodeThrown(failure.thrown);
      const what = {
        task: `Task ${label} cannot be cloned`,
        result: `The result of task ${label} cannot be cloned`,
        shared: `"shared" for task ${label} cannot be cloned`,
        record: `Task ${label} is a malformed record`,
        output: `The result of task ${label} cannot be written`,
      };
      const reason = summarize(cause instanceof Error ? cause.message : cause);
      const message = `${what[failure.what]}: ${reason.replace(/\.?$/, '.')}`;
      return new SerializationError(message, { ...details, cause });
    }
  }
}

function describeTrace(trace: TimeoutTrace | undefined): { text: string; cause?: Error } {
  if (!trace) return { text: '' };
  if (trace.kind === 'waiting') {
    const kinds = trace.resources.join(', ');
    return {
      text: kinds
        ? `It was waiting, on: ${kinds}. `
        : 'It was waiting for a promise that nothing was left to settle. ',
    };
  }
  const { stack } = trace;
  const cause = new Error('The worker was here when the task timed out');
  cause.stack = [String(cause), ...stack.map((line) => `    at ${line}`)].join('\n');
  return { text: `It was at ${stack.find((line) => !/\bnode:/.test(line)) ?? stack[0]}. `, cause };
}
