import type { Suggestion } from '../../protocol/formats.js';
import { columnKindOf, kindOf, looksMerged, looksMissplit, roleOf } from './kinds.js';
import { DELIMITERS, fieldSplitter } from './rows.js';
import { type Row, type Table, usedWidthOf, widthOf } from './table.js';

/** Rows beyond these add little to the evidence of how cells look. */
const SAMPLE_ROWS = 40;
export const COMMENT = /^(#|\/\/|%)/;

/** What each option has to gain before it is worth adding. One that can hide a mistake costs more. */
const COSTS = { trim: 0.01, comment: 0.015, escape: 0.02, skipLines: 0.02, quote: 0.05, unevenRows: 0.12 };

/** The share of the rows that make records. */
export function fitOf({ body, records, fault, headerFault }: Table): number {
  return fault || headerFault ? 0 : body.length === 0 ? 1 : records.length / body.length;
}

export function mergedCountOf({ body, dialect, shape, options }: Table): number {
  if (options.quote !== undefined) return 0;
  return body.filter(({ text }) => looksMerged(text, dialect.delimiter, shape.width)).length;
}

/** What the table's first row looks like, whether or not it is taken as the header. */
export function topRoleOf({ rows, records, header }: Table): ReturnType<typeof roleOf> {
  return roleOf(rows[0]?.fields ?? [], records.slice(header ? 0 : 1, SAMPLE_ROWS));
}

export function missplitShareOf({ rows }: Table): number {
  const sampled = rows.slice(0, SAMPLE_ROWS);
  return sampled.filter(({ fields }) => fields?.some(looksMissplit)).length / (sampled.length || 1);
}

/** Text has spaces and colons too, so they need more to show for themselves than regular rows. */
export function hasCredibleDelimiter({ dialect, shape, records }: Table): boolean {
  if (DELIMITERS.includes(dialect.delimiter)) return true;
  const sampled = records.slice(0, SAMPLE_ROWS);
  const kinds = (sampled[0] ?? []).map((_, place) => columnKindOf(sampled, place));
  if (dialect.delimiter === ' ' || dialect.delimiter === ':')
    return kinds.includes('number') || (shape.width > 2 && sampled.length > 4);
  return shape.width > 1;
}

/** How regular a table is: about 1 if every row fits and nothing looks wrong, less what the added options cost. */
export function scoreOf(table: Table, added: Suggestion): number {
  const { header, body, records, shape, dialect } = table;
  const share = (count: number): number => count / (body.length || 1);
  const role = topRoleOf(table);
  let score = fitOf(table) - share(mergedCountOf(table)) - 0.4 * missplitShareOf(table);

  if (shape.width === 1 && !shape.unevenRows) score -= shape.padding > 0 ? 0.4 : 0.25;
  if (added.delimiter && !DELIMITERS.includes(dialect.delimiter)) score -= 0.08;
  if (shape.unevenRows) {
    const usual = records.map(({ length }) => length).sort((a, b) => a - b)[records.length >> 1];
    score -= 0.1 * share(body.filter((row) => widthOf(row) !== usual).length);
    // Any lines at all fit as arrays of any length.
    if (!shape.columns && (added.skipLines || added.quote !== undefined)) score -= 0.2;
    // A title that is wider than its table leaves columns which no row reaches.
    if (records.every(({ length }) => length < shape.width)) score -= 0.1;
    if (shape.width === 1 || usual === 1) score -= 0.25;
  }
  if (header) {
    score += { names: 0.05, unclear: 0, values: -0.3 }[role];
    if (COMMENT.test(header.text) && COMMENT.test(body[0]?.text ?? '')) score -= 0.3;
    if (header.fields?.some((name) => name !== name.trim())) score -= 0.03;
    if (body.some((row) => usedWidthOf(row) > shape.width)) score -= 0.03;
  } else if (added.header === false) {
    if (added.skipLines && !added.columns) score -= 0.15;
    // A row of names among the records is a mistake. Names that come from a header need no sign that there is none.
    score += { names: -0.4, unclear: added.columns ? 0 : -0.12, values: 0 }[role];
  }
  for (const [name, cost] of Object.entries(COSTS)) if (name in added) score -= cost;
  return score;
}

/** A comment beyond doubt. `#fff,white` could be a record. */
export function isNote({ text }: Row, { dialect }: Table): boolean {
  return COMMENT.test(text) && (/^[#/%]+ /.test(text) || !text.includes(dialect.delimiter));
}

/** Some options make nearly any text fit, also that of a damaged file. Says what such a table may have got wrong. */
export function riskOf(table: Table, given: Table): string | undefined {
  const { rows, records, shape, options, dialect, skipLines } = table;
  const isAdded = (name: keyof Suggestion): boolean => options[name] !== given.options[name];
  const has = (test: (cell: string) => boolean): boolean => rows.some(({ fields }) => fields?.some(test));
  if (isAdded('quote') && has((cell) => /^ *".*" *$/.test(cell))) return 'cells keep the quotes around them';
  if (isAdded('quote') && options.quote && !has((cell) => cell.includes(dialect.delimiter)))
    return 'cells lose the apostrophes around them';
  const broken = given.fault?.line ?? given.rows.find((row) => !row.fields && /[,;\t|]/.test(row.text))?.line;
  if (isAdded('skipLines') && broken && broken <= skipLines) return 'a row with a bad quote is passed over';
  const isLost = (row: Row): boolean =>
    row.line > skipLines && row.text.startsWith(options.comment!) && !isNote(row, table);
  if (isAdded('comment') && given.rows.some(isLost)) return 'records that begin so are lost';
  const role = isAdded('columns') ? undefined : topRoleOf(table);
  if (isAdded('header') && role && role !== 'values') return 'names become a record';
  const mayBeHeader = (row: Row): boolean =>
    row.line < rows[0]!.line &&
    !isNote(row, table) &&
    usedWidthOf({ fields: fieldSplitter(dialect)(row.text) }) > 1;
  if (table.header && role !== 'names' && given.rows.some(mayBeHeader))
    return 'a record may become the header';
  if (!isAdded('unevenRows')) return undefined;
  const full = records.filter(({ length }) => length >= shape.width);
  const short = records.filter((row) => row.length < shape.width && kindOf(row[0]!) === 'text');
  const hasStrays = short.some(({ length }) => length === 1) || (short[0] && columnKindOf(full, 0));
  return hasStrays || !shape.columns ? 'notes and broken rows become records' : undefined;
}
