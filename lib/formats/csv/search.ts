import type { Suggestion } from '../../protocol/formats.js';
import type { Line } from '../format.js';
import type { Dialect } from '../record-scanner.js';
import { roleOf } from './kinds.js';
import { conflictOf, type CsvOptions } from './options.js';
import { DELIMITERS, fieldSplitter } from './rows.js';
import { COMMENT, fitOf, hasCredibleDelimiter, isNote, riskOf, scoreOf } from './score.js';
import { readTable, type Sample, type Table, usedWidthOf, widthOf } from './table.js';

const RARE_DELIMITERS = [' ', ':', '#', '^', '~', '\x01', '\x1f'];
/** Each way is tried on this many lines, and only the best on all. */
const TRIED_LINES = 120;
const MAX_STARTS = 6;
const MAX_FINALISTS = 12;
/** The search ends once it has read this much text, however many ways are left. */
const MAX_TRIED_LENGTH = 24 * 1024 * 1024;
/** A guess is offered only if this share of its rows make records. */
const MIN_FIT = 0.85;

/** Options that read a file, and what they get wrong if it is meant otherwise. */
export type Offer = { readonly added: Suggestion; readonly risk?: string | undefined };
/** Another way to read a sample, which has been tried on all of it. */
export type DialectGuess = Offer & { readonly table: Table; readonly score: number };

/** Tries ways to read the sample that go with the stated options. Gives those that fit, the best first. */
export function searchDialects(sample: Sample, given: Table): DialectGuess[] {
  const { options } = given;
  const found: DialectGuess[] = [];
  let budget = MAX_TRIED_LENGTH;
  const read = (from: Sample, added: Suggestion): Table => {
    budget -= from.lines.reduce((sum, { text }) => sum + text.length, 0);
    return readTable(from, { ...options, ...added });
  };

  for (const dialect of dialectsFor(sample, given)) {
    if (budget < 0) break;
    const whole = { ...options, ...dialect } as Dialect;
    for (const start of startsOf(sample.lines, whole)) {
      const lines = sample.lines.slice(start, start + TRIED_LINES);
      const part = { ...sample, lines, isWhole: sample.isWhole && lines.at(-1) === sample.lines.at(-1) };
      const placed = start === 0 ? dialect : { skipLines: lines[0]!.number - 1, ...dialect };
      const plain = read(part, placed);
      const skipCost = skipCostOf(sample.lines.slice(0, start), plain, given);
      for (const naming of namingsOf(plain)) {
        for (const uneven of options.unevenRows === undefined ? [{}, { unevenRows: true }] : [{}]) {
          if (budget < 0) break;
          const added = { ...placed, ...naming, ...uneven };
          const table = Object.keys({ ...naming, ...uneven }).length === 0 ? plain : read(part, added);
          if (isUsable(table, given)) found.push({ added, table, score: scoreOf(table, added) - skipCost });
          if (fitOf(table) === 1) break;
        }
      }
    }
  }

  // The finalists are read as the user would read them: all of the sample, with no delimiter unless that is needed.
  const finalists: DialectGuess[] = [];
  budget = MAX_TRIED_LENGTH;
  for (const { added: full, table: tried, score } of found.sort(byScore).slice(0, MAX_FINALISTS)) {
    if (budget < 0) break;
    const { delimiter, ...short } = full;
    let [added, table]: [Suggestion, Table] = [short, read(sample, short)];
    const isNeeded =
      table.dialect.delimiter !== delimiter || table.ties.length > 0 || table.shape.width === 1;
    if (delimiter !== options.delimiter && isNeeded) [added, table] = [full, read(sample, full)];
    if (Object.keys(added).length === 0 || !isUsable(table, given)) continue;
    finalists.push({ added, table, risk: riskOf(table, given), score: score + fitOf(table) - fitOf(tried) });
  }
  return finalists.sort(byScore);
}

const byScore = (a: DialectGuess, b: DialectGuess): number => b.score - a.score;

function isUsable(table: Table, given: Table): boolean {
  const { records, rows, body, shape, options } = table;
  if (records.length === 0 && (given.body.length > 0 || rows.length === 0)) return false;
  if (body.some((row) => widthOf(row) < shape.width && isNote(row, table))) return false;
  const isGiven = options.delimiter === given.options.delimiter;
  return fitOf(table) >= MIN_FIT && (isGiven || hasCredibleDelimiter(table));
}

/** Each has a delimiter, and of the other options only those for which the sample has some sign. The simplest come first. */
function dialectsFor({ lines }: Sample, { options, dialect: usual }: Table): Suggestion[] {
  const has = (sign: string): boolean => lines.some(({ text }) => text.includes(sign));
  const comments = new Set(lines.flatMap(({ text }) => COMMENT.exec(text)?.[0] ?? []));
  const others = [...DELIMITERS, ...RARE_DELIMITERS].filter((each) => each !== usual.delimiter && has(each));

  const dialects = [usual.delimiter, ...(options.delimiter ? [] : others)].flatMap((delimiter) => {
    // A file has one kind of quotes. Where a field begins with a double one, apostrophes are text.
    const opens = (quote: string): boolean =>
      lines.some(({ text }) => text[0] === quote) || has(delimiter + quote) || has(`${delimiter} ${quote}`);
    const choices: [keyof Suggestion & keyof CsvOptions, unknown[]][] = [
      ['quote', [...(has('"') ? [false] : []), ...(opens("'") && !opens('"') ? ["'"] : [])]],
      ['escape', has('\\"') || has("\\'") ? ['\\'] : []],
      ['trim', delimiter !== ' ' && (has(`${delimiter} `) || has(` ${delimiter}`)) ? [true] : []],
      ['comment', [...comments]],
    ];
    let all: Suggestion[] = [{ delimiter }];
    for (const [name, values] of choices.filter(([name]) => options[name] === undefined))
      all = [...all, ...values.flatMap((value) => all.map((each) => ({ ...each, [name]: value })))];
    return all;
  });
  return dialects
    .filter((each) => !conflictOf({ ...options, ...each }))
    .sort((a, b) => Object.keys(a).length - Object.keys(b).length);
}

/** The lines at which a table may begin: the first, the first of the usual width, and those where the shape changes. */
function startsOf(lines: readonly Line[], dialect: Dialect): number[] {
  const split = fieldSplitter(dialect);
  const rows = lines
    .map(({ text }, place) => ({ place, text }))
    .filter(({ text }) => !(dialect.comment && text.startsWith(dialect.comment)))
    .map(({ place, text }) => ({ place, fields: split(text) }))
    .map((row) => ({ place: row.place, width: row.fields?.length ?? 0, used: usedWidthOf(row) }))
    .filter(({ used }, i) => used > 1 || i === 0);
  const counts = new Map<number, number>();
  for (const { width } of rows.slice(1)) counts.set(width, (counts.get(width) ?? 0) + 1);
  const [usual] = [...counts].sort((a, b) => b[1] - a[1])[0] ?? [];
  const widest = Math.max(...rows.map(({ width, used }) => (width === usual ? used : 0)));

  const changes = rows.filter(
    ({ width, used }, i) => i > 0 && (width !== rows[i - 1]!.width || used > rows[i - 1]!.used),
  );
  const starts = [
    rows.find(({ width }) => width === usual),
    rows.find(({ width, used }) => width === usual && used === widest),
    ...changes.slice(0, MAX_STARTS),
  ];
  return [...new Set([0, ...starts.flatMap((row) => (row && row !== rows[0] ? row.place : []))])];
}

/** What it costs to pass over these lines. A title is cheap, and a line that could be a record is not. */
function skipCostOf(skipped: readonly Line[], table: Table, given: Table): number {
  const split = fieldSplitter(table.dialect);
  const width = widthOf(table.rows[0]);
  const rows = skipped.filter(({ text }) => !COMMENT.test(text)).map(({ text }) => ({ fields: split(text) }));
  const alike = rows.filter(
    (row) => usedWidthOf(row) > Math.max(1, width / 2) && row.fields!.length === width,
  );
  const below = skipped.at(-1)?.number ?? 0;
  const above = given.shape.width > 1 ? given.body.filter(({ line }) => line <= below) : [];
  const read = above.filter((row) => widthOf(row) === given.shape.width);
  const share = rows.length / (rows.length + table.rows.length || 1);
  return Math.min(0.6, 0.2 * alike.length) + Math.min(0.3, 0.1 * read.length) + 0.3 * share;
}

/** The ways to come by the columns' names: from the first row, from nowhere, or from a first row that has been mended. */
function namingsOf({ options, header, body, shape, headerFault }: Table): Suggestion[] {
  if (!header?.fields) return [{}];
  const none: Suggestion[] = options.header === undefined ? [{ header: false }] : [];
  const rows = body.flatMap(({ fields }) => (fields ? [fields] : []));
  if (options.columns && !options.columns.every((name) => header.fields!.includes(name))) return none;
  if (roleOf(header.fields, rows) === 'values' && none.length > 0) return [{}, ...none];

  const width = Math.max(shape.width, ...body.map(usedWidthOf));
  const widerCount = body.filter((row) => widthOf(row) >= width).length;
  // A few rows that are too wide are rather malformed, and more columns would only hide that.
  const lacksNames = width > shape.width && (width <= widthOf(header) || 2 * widerCount > body.length);
  if (!headerFault && !lacksNames) return [{}, ...none];
  const names = header.fields.slice(0, lacksNames ? width : shape.width);
  const missing = Array<string>(lacksNames ? width - names.length : 0).fill('');
  // Nothing tells which columns lack their names. In a file from R it is the first.
  const orders = missing.length > 0 ? [names.concat(missing), missing.concat(names)] : [names];
  const skipLines = header.lastLine;
  return [{}, ...orders.map((each) => ({ header: false, skipLines, columns: distinct(each) })), ...none];
}

function distinct(names: readonly string[]): string[] {
  const [taken, unused] = [new Set(names), new Set(names)];
  return names.map((name, place) => {
    if (name !== '' && unused.delete(name)) return name;
    let own = `${name || 'column'}_${place + 1}`;
    while (taken.has(own)) own += '_';
    taken.add(own);
    return own;
  });
}
