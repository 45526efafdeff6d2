import { type Format, textOf } from './format.js';
import { checkWellFormed, describeKind, FormatError, SEVERAL } from './format-error.js';

const kind = 'lines';

/** Each line is a record, also an empty one. */
export const linesFormat: Format = {
  kind,
  hasNoFields: true,
  sniffer:
    (_file, { skipLines = 0 }) =>
    () => ({ layout: { kind }, scanRules: { skipsBlank: false, skipLines } }),
  parser: () => textOf,
  outputOf: () => ({ kind }),
  formatter: () => ({ format: toLine }),
};

function toLine(value: unknown): string {
  if (typeof value === 'number' || typeof value === 'boolean' || typeof value === 'bigint')
    return String(value);
  if (typeof value !== 'string') {
    const remedy = Array.isArray(value) ? SEVERAL : 'Return a string, or write to jsonLines()';
    throw new FormatError(`it is ${describeKind(value)}, and a line is text. ${remedy}`);
  }
  if (/[\r\n]/.test(value)) throw new FormatError(`it has a line break. ${SEVERAL}`);
  return checkWellFormed(value);
}
