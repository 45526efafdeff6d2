import { type Dialect, RecordScanner } from '../record-scanner.js';

/** Those that a reader finds by itself. */
export const DELIMITERS = [',', ';', '\t', '|'];

/** A file that begins so could be taken for JSON or XML. */
const OTHER_START = /^\s*[[{<]/;

/** Gives a function from one row to its fields, or to nothing if its quotes are misplaced. It has the scanner's rules. */
export function fieldSplitter(dialect: Dialect): (text: string) => string[] | undefined {
  const { delimiter, quote = '"', trim } = dialect;
  const escape = dialect.escape === quote ? undefined : dialect.escape;
  const isSpace = (sign: string | undefined): boolean =>
    (sign === ' ' || sign === '\t') && sign !== delimiter;

  // Most rows have no quote. This is quicker than `split`, which leaves optimised code for each call.
  const splitPlain = (text: string): string[] => {
    const fields: string[] = [];
    let start = 0;
    for (let end; (end = text.indexOf(delimiter, start)) >= 0; start = end + 1)
      fields.push(text.slice(start, end));
    fields.push(text.slice(start));
    return fields;
  };

  /** Adds the field whose text begins at `start`, and gives the place after its closing quote, or -1. */
  const addQuoted = (fields: string[], text: string, start: number): number => {
    let field = '';
    for (let at = start; ; at++) {
      if (escape === undefined) at = text.indexOf(quote as string, at);
      else while (at < text.length && text[at] !== quote && text[at] !== escape) at++;
      if (at < 0 || at >= text.length) return -1;
      const next = at + 1 < text.length ? text[at + 1] : '';
      if (next === quote || next === text[at]) {
        field += text.slice(start, at);
        start = ++at;
      } else if (text[at] === quote) {
        fields.push(field + text.slice(start, at));
        return at + 1;
      }
    }
  };

  return (text) => {
    if (!trim && (quote === false || !text.includes(quote))) return splitPlain(text);
    const fields: string[] = [];
    for (let start = 0, end; start <= text.length; start = end + 1) {
      if (trim) while (isSpace(text[start])) start++;
      const isQuoted = start < text.length && text[start] === quote;
      if (isQuoted && (start = addQuoted(fields, text, start + 1)) < 0) return undefined;
      end = text.indexOf(delimiter, start);
      if (end < 0) end = text.length;
      let last = end;
      if (trim || isQuoted) while (last > start && isSpace(text[last - 1])) last--;
      if (!isQuoted) fields.push(text.slice(start, last));
      // Rarer kinds of space may follow a closing quote too, but only where the scanner need not know them.
      else if (last > start && (text.slice(start, last).trim() || /[\r\n]/.test(fields.at(-1)!)))
        return undefined;
    }
    return fields;
  };
}

/** Gives a function from rows that `rowWriter` has made, each with its line end, to their fields. */
export function rowParser(delimiter: string): (rows: Buffer) => string[][] {
  const split = fieldSplitter({ delimiter });
  return (bytes) => {
    const rows: string[][] = [];
    const scanner = new RecordScanner({ delimiter, skipsBlank: false, skipLines: 0, maxRecordMb: Infinity });
    scanner.push(bytes, (_, start, end) => rows.push(split(bytes.toString('utf8', start, end))!));
    return rows;
  };
}

/**
 * Gives a function from the texts of cells to a row without its line end.
 * With `isGuarded`, for a row that may be the file's first, quotes also go around all that could mislead a sniffer.
 */
export function rowWriter(delimiter: string, isGuarded = false): (cells: readonly string[]) => string {
  // A reader drops a byte-order mark that begins a line.
  const anyOf = (signs: string): RegExp => {
    const codes = [...`"\r\n\ufeff${signs}`].map((each) => `\\u{${each.codePointAt(0)!.toString(16)}}`);
    return new RegExp(`[${codes.join('')}]`, 'u');
  };
  // With one column, a reader has no delimiter to find, and could take any other for it.
  const [plain, guarded] = [anyOf(delimiter), anyOf(delimiter + DELIMITERS.join(''))];
  return (cells) => {
    const needsQuotes = isGuarded || cells.length === 1 ? guarded : plain;
    let row = '';
    let isBlank = true;
    for (let i = 0; i < cells.length; i++) {
      const cell = cells[i]!;
      isBlank &&= cell.trim() === '';
      if (i > 0) row += delimiter;
      row +=
        needsQuotes.test(cell) || (isGuarded && i === 0 && OTHER_START.test(cell))
          ? `"${cell.replaceAll('"', '""')}"`
          : cell;
    }
    // Readers skip a blank row, but not one that has quotes.
    return isBlank ? cells.map((cell) => `"${cell}"`).join(delimiter) : row;
  };
}
