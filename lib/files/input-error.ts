import { summarize } from '../codec/summary.js';
import { InputError } from '../errors.js';
import { InputFault } from '../formats/fault.js';
import type { InputFile } from '../run/source/input-files.js';

const REMEDIES: Record<string, string> = {
  ENOENT: 'there is no such file. Check the path',
  EACCES: 'this user may not read it. Check its permissions',
};

const BAD_NAME =
  'its name has bytes that are not UTF-8, so no string can name it. Rename it, as `convmv` does';

/** Names the file in a fault, or in an error of the system. */
export function inputError(
  { name, path }: Pick<InputFile, 'name' | 'path'>,
  error: unknown,
  reachedLine?: number,
): InputError {
  const fault = error instanceof InputFault ? error : undefined;
  const line = fault?.line ?? reachedLine;
  const code = (error as NodeJS.ErrnoException | undefined)?.code ?? '';
  const remedy = code === 'ENOENT' && name.includes('\ufffd') ? BAD_NAME : REMEDIES[code];
  const reason = fault?.message ?? (remedy ? `${remedy}, ${path ?? name}.` : summarize(error));
  const cause = fault ? fault.cause : error;
  const failure = new InputError(
    `Cannot read ${name}${line === undefined ? '' : `:${line}`}: ${reason}`,
    cause === undefined ? {} : { cause },
  );
  return fault?.suggestion ? Object.assign(failure, { suggestion: fault.suggestion }) : failure;
}
