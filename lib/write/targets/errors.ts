import { summarize } from '../../codec/summary.js';
import { OutputError, ReactorError } from '../../errors.js';

export function cannotWrite(name: string, reason: string, cause?: unknown): OutputError {
  return new OutputError(`Cannot write ${name}: ${reason}`, cause === undefined ? {} : { cause });
}

const unplacedErrors = new WeakSet<object>();

/** For a file that is whole, and cannot be given its name. */
export function cannotPlace(name: string, reason: string, cause: unknown): OutputError {
  const error = cannotWrite(name, reason, cause);
  unplacedErrors.add(error);
  return error;
}

/** As `cannotPlace`, for whatever has kept a whole output from being shown. */
export function toUnplaced(name: string, error: unknown): ReactorError {
  const wrapped = toOutputError(name, error);
  unplacedErrors.add(wrapped);
  return wrapped;
}

export function isUnplaced(error: unknown): error is OutputError {
  return unplacedErrors.has(error as object);
}

/** Wraps an error of the system or of a stream. */
export function toOutputError(name: string, error: unknown): ReactorError {
  if (error instanceof ReactorError) return error;
  const { code = '' } = Object(error) as NodeJS.ErrnoException;
  const reason = ['ENOSPC', 'EDQUOT', 'EFBIG'].includes(code)
    ? `the disk is full (${summarize(error)}). Make room and run the job again; with a checkpoint it goes on where it was.`
    : /^E(ACCES|PERM|ROFS|NOTDIR|EXIST)$/.test(code)
      ? `${summarize(error)}. Check that files can be created in its folder.`
      : summarize(error);
  return cannotWrite(name, reason, error);
}
