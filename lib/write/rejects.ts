import { inspect } from 'node:util';
import { attempt } from '../codec/refusal.js';
import type { TaskError } from '../errors.js';
import { toJsonText } from '../formats/json-text.js';

/** The line of `rejects` for a failed task. `text` is its record's, if it came from a file. */
export function rejectLine(error: TaskError, text: string | undefined): string {
  const { index, location, task, name, code, message } = error;
  text ??=
    typeof task === 'string'
      ? task
      : (attempt(() => toJsonText(task)) ?? inspect(task, { breakLength: Infinity }));
  return `${JSON.stringify({ index, ...location, text, error: { name, code, message } })}\n`;
}
