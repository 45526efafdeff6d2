import { inspect } from 'node:util';
import { headOf, isError } from './error-parts.js';
import { orUndefined } from './or-undefined.js';

/** One short text for whatever was thrown, such as `TypeError: x is not a number`. */
export function summarize(thrown: unknown): string {
  const text = orUndefined(() => {
    if (typeof thrown === 'string') return thrown;
    if (isError(thrown))
      return [headOf(thrown).subclass || thrown.name, thrown.message].filter(Boolean).join(': ');
    return inspect(thrown, { depth: 1, breakLength: Infinity, maxStringLength: 1000 });
  });
  if (text === undefined) return 'a value that cannot be shown';
  return text.length > 10_000 ? `${text.slice(0, 10_000)}…` : text;
}
