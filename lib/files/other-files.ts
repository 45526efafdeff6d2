import { isDeepStrictEqual } from 'node:util';
import { orUndefined } from '../codec/or-undefined.js';
import type { InputError } from '../errors.js';
import { parserCache } from '../formats/index.js';
import type { Suggestion } from '../protocol/formats.js';
import { eachTaskOf, type TaskRange } from '../protocol/tasks.js';
import type { Input } from './input.js';

/** With more files, nothing is suggested, since the error would be long in coming. */
const MAX_TRIED_FILES = 200;
const TRIED_RECORDS = 5000;

/** Reads one file by itself, with these options added. */
type ReadAlone = (path: string, added: Suggestion) => AsyncIterable<TaskRange[]>;

/** Options hold for all files. So each other one has to need them too, or to begin with the same records under them. */
export async function suitsOthers(
  suggestion: Suggestion,
  others: readonly Input[],
  read: ReadAlone,
): Promise<boolean> {
  if (others.length >= MAX_TRIED_FILES || others.some(({ size }) => size === undefined)) return false;
  for (const { path } of others) {
    const given = await startOf(read(path!, {}));
    if (isDeepStrictEqual(given.error?.suggestion, suggestion)) continue;
    const { values } = await startOf(read(path!, suggestion));
    const isKept = (value: unknown, place: number): boolean =>
      value === undefined || isDeepStrictEqual(value, values[place]);
    if (given.error || !given.values.every(isKept)) return false;
  }
  return true;
}

/** A malformed record has no value. */
async function startOf(
  steps: AsyncIterable<TaskRange[]>,
): Promise<{ values: unknown[]; error?: InputError }> {
  const [values, parserFor] = [new Array<unknown>(), parserCache(() => undefined)];
  try {
    for await (const ranges of steps)
      for (const task of eachTaskOf(ranges))
        if (values.push(orUndefined(() => parserFor(task.block.layout!)(task))) === TRIED_RECORDS)
          return { values };
  } catch (error) {
    return { values, error: error as InputError };
  }
  return { values };
}
