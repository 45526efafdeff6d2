import { inspect } from 'node:util';
import { orUndefined } from '../codec/or-undefined.js';
import type { TaskError } from '../errors.js';
import { toJsonText } from '../formats/json-text.js';
import type { EncodedTask } from '../protocol/tasks.js';
import type { Source } from '../run/source/source.js';

/** The line of `rejects` for a failed task. */
export function rejectLine(error: TaskError, failed: EncodedTask, source: Source): string {
  const { index, location, task, name, code, message } = error;
  const text =
    source.recordOf?.(failed)?.text ??
    (typeof task === 'string'
      ? task
      : (orUndefined(() => toJsonText(task)) ?? inspect(task, { breakLength: Infinity })));
  const { file } = failed.block;
  const reject = { index, file, line: location?.line, text, error: { name, code, message } };
  // Half a surrogate pair, as a message has that quotes a cut text, would make some readers refuse the whole file.
  return `${JSON.stringify(reject, (_, value: unknown) => (typeof value === 'string' ? value.toWellFormed() : value))}\n`;
}

/** Lines of an earlier run, as they read now that their tasks have moved by `shift`, and their file has this name. */
export function renumberRejects(lines: string, shift: number, file: string): string {
  return lines.replace(/[^\n]+/g, (line) => {
    const reject = JSON.parse(line) as { index: number; file: string; error: { message: string } };
    const index = reject.index + shift;
    const message = reject.error.message.replace(
      `${reject.index} (${reject.file}`,
      () => `${index} (${file}`,
    );
    return JSON.stringify({ ...reject, index, file, error: { ...reject.error, message } });
  });
}

export function indexesIn(lines: string): number[] {
  return (lines.match(/[^\n]+/g) ?? []).map((line) => (JSON.parse(line) as { index: number }).index);
}
