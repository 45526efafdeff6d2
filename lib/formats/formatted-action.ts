import type { ByteWriter } from '../codec/byte-writer.js';
import { type Callable, isThenable } from '../protocol/callable.js';
import type { Formats } from '../protocol/formats.js';
import type { Warning } from '../protocol/messages.js';
import { recordReader } from './records.js';
import { type FormatRecord, recordFormatter } from './results.js';
import { type Section, writeSection } from './sections.js';

/** A task's output, or what kept it from being formatted. That is no throw of the action, and is not retried. */
type Formatted = Section[] | { error: unknown };

/** A generator's records are joined up to this length, since a string cannot be as long as a result may. */
const MAX_SECTION_LENGTH = 1024 * 1024;

/** Lets `action` take records for its tasks and, if there is an output, give bytes of that file for its results. */
export function withFormats<Action extends Callable>(action: Action, { output }: Formats): Action {
  const doubts: Warning[] = [];
  const warn = (warning: Warning): void => void doubts.push(warning);
  const reading = {
    ...action,
    readRecord: recordReader(warn),
    takeDoubt: () => (doubts.length > 0 ? doubts.shift() : action.takeDoubt?.()),
  };
  if (!output) return reading;

  const format = recordFormatter(output, warn);
  const finish = (result: unknown): Formatted | Promise<Formatted> => formatResult(result, format);
  const call: Callable['call'] = (task, context) => {
    const result = action.call(task, context);
    return isThenable(result) ? Promise.resolve(result).then(finish) : finish(result);
  };
  return { ...reading, call, writeOutput };
}

function formatResult(result: unknown, format: FormatRecord): Formatted | Promise<Formatted> {
  if (typeof (result as Partial<Iterator<unknown>> | undefined)?.next === 'function') {
    if (Symbol.asyncIterator in (result as object))
      return formatAsync(result as AsyncIterable<unknown>, format);
    if (Symbol.iterator in (result as object)) return formatEach(result as Iterable<unknown>, format);
  }
  return formatEach([result], format);
}

function formatEach(values: Iterable<unknown>, format: FormatRecord): Formatted {
  const sections: Section[] = [];
  for (const value of values) {
    const failure = addTo(sections, value, format);
    if (failure) return failure;
  }
  return sections;
}

async function formatAsync(values: AsyncIterable<unknown>, format: FormatRecord): Promise<Formatted> {
  const sections: Section[] = [];
  for await (const value of values) {
    const failure = addTo(sections, value, format);
    if (failure) return failure;
  }
  return sections;
}

/** Gives what kept `value` from being formatted, so that the caller can tell that from a throw of the generator. */
function addTo(sections: Section[], value: unknown, format: FormatRecord): { error: unknown } | undefined {
  if (value === undefined) return undefined;
  try {
    const [last, next] = [sections.at(-1), format(value)];
    if (!last || last.keys !== next.keys || last.text.length > MAX_SECTION_LENGTH)
      return void sections.push(next);
    last.text += next.text;
    last.count++;
    return undefined;
  } catch (error) {
    return { error };
  }
}

function writeOutput(out: ByteWriter, result: unknown): void {
  const formatted = result as Formatted;
  if (!Array.isArray(formatted)) throw formatted.error;
  for (const section of formatted) writeSection(out, section);
}
