// What cells look like, as evidence for the sniffer. No record's value depends on it.

const NUMBER = /^[-+]?[$€£]?(\d[\d.,]*|\.\d+)(e[-+]?\d+)?%?$/i;
const DATE = /^(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?:\d\d)([ T:.+\dZ-]|[AP]M|UTC)*$/i;
const MISSING = /^(|-|\?|n\/?a|nan|null|none)$/i;
const YEAR = /^(1[89]|2[01])\d\d$/;
const MAX_TYPED_LENGTH = 48;

export type Kind = 'number' | 'date' | 'text' | 'missing';

export function kindOf(cell: string): Kind {
  if (cell.length > MAX_TYPED_LENGTH) return 'text';
  const text = cell.trim();
  return MISSING.test(text) ? 'missing' : DATE.test(text) ? 'date' : NUMBER.test(text) ? 'number' : 'text';
}

/** The kind that nearly all values of a column have, if that is a number or a date. */
export function columnKindOf(rows: readonly (readonly string[])[], place: number): Kind | undefined {
  const kinds = rows.map((row) => kindOf(row[place] ?? '')).filter((kind) => kind !== 'missing');
  return (['number', 'date'] as const).find(
    (kind) => kinds.filter((each) => each === kind).length > 0.8 * kinds.length,
  );
}

/** Tells a header from a record by the columns of numbers and dates below it. */
export function roleOf(
  top: readonly string[],
  rows: readonly (readonly string[])[],
): 'names' | 'values' | 'unclear' {
  const alike: string[] = [];
  for (const [place, cell] of top.entries()) {
    const kind = columnKindOf(rows, place);
    if (!kind || kindOf(cell) === 'missing') continue;
    if (kindOf(cell) !== kind) return 'names';
    const isYearAsName = YEAR.test(cell) && !rows.every((row) => YEAR.test(row[place] ?? ''));
    if (!isYearAsName) alike.push(cell);
  }
  // Columns are often numbered, after one that has the rows' labels.
  const isNumbered =
    alike.length > 1 &&
    kindOf(top[0]!) !== 'number' &&
    Number(alike[0]) <= 1 &&
    alike.every((cell, place) => Number(cell) === Number(alike[0]) + place);
  return alike.length > 0 && !isNumbered ? 'values' : 'unclear';
}

/** Whether a cell shows that its row was split in the wrong way: it has kept its quotes, or half a pair of brackets. */
export function looksMissplit(cell: string): boolean {
  const text = cell.trim();
  if (text.startsWith('"') || (text.length > 1 && text.startsWith("'") && text.endsWith("'"))) return true;
  return text.includes('(') !== text.includes(')') || text.includes('[') !== text.includes(']');
}

/** Whether a record of several lines would be as many whole rows, were its quotes text. */
export function looksMerged(text: string, delimiter: string, width: number): boolean {
  if (width < 2 || !(text.includes('\n') || text.includes('\r'))) return false;
  const rows = text.split(/[\r\n]+/).map((line) => line.split(delimiter));
  const kind = kindOf(rows[0]![0]!);
  return rows.every((row) => row.length === width && kindOf(row[0]!) === kind);
}

/** Whether lines are a table whose columns are lined up with runs of spaces, which no delimiter describes. */
export function looksAligned(lines: readonly string[]): boolean {
  const rows = lines.slice(0, 40).map((line) => line.slice(0, 4096).trim().split(/ +/));
  const isRegular = rows.length > 2 && rows.every(({ length }) => length > 1 && length === rows[0]!.length);
  return (
    isRegular &&
    lines.some((line) => /\S {2,}\S/.test(line)) &&
    rows[1]!.some((cell) => kindOf(cell) === 'number')
  );
}
