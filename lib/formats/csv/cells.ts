import type { Warn } from '../../protocol/messages.js';
import { describeKind, FormatError } from '../format-error.js';
import type { CsvOutputFormat } from './options.js';

/** Spreadsheets skip white space before these signs, and some take their full-width forms too. */
const FORMULA = /^\s*[=+\-@＝＋－＠]./s;
const PLAIN_NUMBER = /^\s*[+-][.,]?\d[\d.,]*(e[+-]?\d+)?%?$/i;

/** Gives a function from a value to the text of its cell. `name` is its column, for errors. */
export function cellWriter(
  { escapeFormulas }: CsvOutputFormat,
  warn: Warn,
): (value: unknown, name: string | number) => string {
  let isSilent = escapeFormulas !== undefined;
  const ofText = (text: string, name: string | number): string => {
    if (escapeFormulas === false || !FORMULA.test(text) || PLAIN_NUMBER.test(text)) return text;
    if (!isSilent) {
      const message =
        `A cell in the column ${JSON.stringify(name)} is text that a spreadsheet would run as a formula, so it gets a leading '. ` +
        'Set "escapeFormulas" to true to silence this, or to false to write such cells as they are.';
      warn({ cause: 'formula', message });
    }
    isSilent = true;
    return `'${text}`;
  };
  return (value, name) => {
    if (typeof value === 'string') return ofText(value, name);
    if (value === undefined || value === null) return '';
    if (typeof value === 'number' || typeof value === 'boolean' || typeof value === 'bigint')
      return String(value);
    // A Date, a URL and most classes for decimals give their text through `toJSON`.
    const standIn = (value as { toJSON?: (key: string) => unknown }).toJSON?.(String(name));
    if (typeof standIn === 'string') return ofText(standIn, name);
    if (typeof standIn === 'number') return String(standIn);
    throw new FormatError(
      `its field ${JSON.stringify(name)} is ${describeKind(value)}, which a CSV cell cannot hold. Turn it into text first`,
    );
  };
}
