import { InputFault } from '../fault.js';
import type { Line } from '../format.js';
import { type Dialect, RecordScanner } from '../record-scanner.js';
import { conflictOf, type CsvOptions, isTsv, rowOptionsOf, SEP_LINE } from './options.js';
import { fits, type RowShape } from './parser.js';
import { DELIMITERS, fieldSplitter } from './rows.js';

/** The first lines of a file that are not blank. */
export interface Sample {
  readonly file: string;
  readonly lines: readonly Line[];
  /** Whether the file ends with them. If not, they may well end inside quotes. */
  readonly isWhole: boolean;
}

export interface Row {
  readonly text: string;
  /** They are missing if the row's quotes are misplaced. */
  readonly fields: string[] | undefined;
  readonly line: number;
  readonly lastLine: number;
}

interface Rows {
  readonly dialect: Dialect;
  readonly rows: readonly Row[];
  /** A quote that is not closed. It has ended the rows early. */
  readonly fault: InputFault | undefined;
}

/** A sample as it reads with certain options. */
export interface Table extends Rows {
  readonly options: CsvOptions;
  readonly shape: RowShape;
  /** How many lines lie above the records. */
  readonly skipLines: number;
  readonly header: Row | undefined;
  readonly body: readonly Row[];
  /** The fields of the rows of the body that make records. */
  readonly records: readonly string[][];
  /** Why the header cannot name the columns. */
  readonly headerFault: string | undefined;
  /** The delimiters that do as well as the one that was taken. */
  readonly ties: readonly string[];
}

/** Reads a sample as the reader would read the file. */
export function readTable({ file, lines: all, isWhole }: Sample, options: CsvOptions): Table {
  const { header: hasHeader = true, skipLines = 0, columns, unevenRows } = options;
  const below = all.filter(({ number }) => number > skipLines);
  const named = SEP_LINE.exec(below[0]?.text ?? '')?.[1];
  const lines = named ? below.slice(1) : below;
  const stated = options.delimiter ?? named;
  const readings = (stated ? [stated] : delimitersFor(file, lines, options)).map((delimiter) =>
    readRows(lines, { delimiter, ...rowOptionsOf(options) }, isWhole),
  );
  const [chosen, ...ties] = bestOf(readings);
  const [top] = chosen!.rows;
  const header = hasHeader ? top : undefined;
  const body = chosen!.rows.slice(header ? 1 : 0);

  const width = header ? usedWidthOf(header) : (columns?.length ?? (widthOf(top) || 1));
  const names = header ? (header.fields ?? []).slice(0, width) : columns;
  const places = new Map(names?.map((name, place) => [name, place]));
  const shape = {
    width,
    padding: paddingOf(body, width, header ? widthOf(header) - width : 0),
    columns: (columns ?? names)?.map((name) => [name, places.get(name) ?? -1] as const),
    unevenRows,
  };
  return {
    options,
    ...chosen!,
    ...{ shape, header, body },
    skipLines: header?.lastLine ?? (named ? below[0]!.number : skipLines),
    records: body.flatMap(({ fields }) => (fits(fields, shape) ? [fields] : [])),
    headerFault: header && faultOf(header, names!, columns),
    // Tabs are hardly ever part of a cell.
    ties: chosen!.dialect.delimiter === '\t' ? [] : ties.map(({ dialect }) => dialect.delimiter),
  };
}

export function widthOf(row: Row | undefined): number {
  return row?.fields?.length ?? 0;
}

/** A row's width without the empty fields with which a spreadsheet pads a row. */
export function usedWidthOf(row: Pick<Row, 'fields'> | undefined): number {
  return (row?.fields?.findLastIndex((field) => field !== '') ?? -1) + 1;
}

/** The usual one comes first. */
function delimitersFor(file: string, lines: readonly Line[], options: CsvOptions): string[] {
  const usual = isTsv(file) ? '\t' : ',';
  const others = DELIMITERS.filter((each) => each !== usual && lines.some(({ text }) => text.includes(each)));
  const allowed = [usual, ...others].filter((delimiter) => !conflictOf({ ...options, delimiter }));
  return allowed.length > 0 ? allowed : ['\t'];
}

function readRows(lines: readonly Line[], dialect: Dialect, isWhole: boolean): Rows {
  const split = fieldSplitter(dialect);
  const first = lines[0]?.number ?? 1;
  const scanner = new RecordScanner(
    { skipsBlank: true, skipLines: 0, maxRecordMb: Infinity, ...dialect },
    first,
  );
  const rows: Row[] = [];
  const take = (bytes: Buffer, start: number, end: number, line: number): void => {
    const text = bytes.toString('utf8', start, end);
    rows.push({ text, fields: split(text), line, lastLine: scanner.line });
  };
  // Blank lines are put back, so that lines keep their numbers and a quoted name its line breaks.
  const texts = lines.map(
    ({ text, number }, i) => '\n'.repeat(number - (lines[i - 1]?.number ?? first)) + text,
  );
  try {
    scanner.push(Buffer.from(`${texts.join('')}\n`), take);
    if (isWhole || rows.length === 0) scanner.end(take);
  } catch (error) {
    if (error instanceof InputFault) return { dialect, rows, fault: error };
    throw error;
  }
  return { dialect, rows, fault: undefined };
}

/** Gives the readings whose delimiter suits the first row and the rows below it best, and at least one. */
function bestOf(readings: Rows[]): Rows[] {
  if (readings.length === 1) return readings;
  const fittingCount = ({ rows: [top, ...body] }: Rows): number =>
    body.filter((row) => widthOf(row) >= usedWidthOf(top) && widthOf(row) <= widthOf(top)).length;
  // Line ends inside quotes make more rows for a wrong delimiter than for the right one.
  const fitsAll = (each: Rows): boolean => !each.fault && fittingCount(each) === each.rows.length - 1;
  const quoteCount = ({ rows }: Rows): number => rows[0]!.fields!.join('').split('"').length;

  const splitting = readings.filter(({ rows }) => widthOf(rows[0]) > 1);
  // A few malformed rows must not tip the scales, so only a delimiter that fits far fewer rows is ruled out.
  const most = Math.max(...splitting.map(fittingCount));
  const fitting = splitting.filter((each) => most === 0 || 2 * fittingCount(each) > most || fitsAll(each));
  // With the wrong delimiter, the quotes around a name are left in the fields.
  const best = fitting.filter((each) => quoteCount(each) === Math.min(...fitting.map(quoteCount)));
  return best.length > 0 ? best : [readings.find(({ rows, fault }) => fault && !rows[0]) ?? readings[0]!];
}

/** Some programs end each row with a delimiter, but not the header. In a few rows only, one more is rather a mistake. */
function paddingOf(body: readonly Row[], width: number, ofHeader: number): number {
  const wider = body.filter((row) => widthOf(row) > width + ofHeader);
  const padded = wider.filter((row) => usedWidthOf(row) <= width);
  const isUsual = 2 * padded.length > body.length && padded.length >= 0.9 * wider.length;
  return isUsual ? Math.max(...padded.map(widthOf)) - width : ofHeader;
}

function faultOf(header: Row, names: readonly string[], wanted = names): string | undefined {
  if (!header.fields) return 'in the header, text follows a closing quote';
  const counts = new Map<string, number>();
  for (const name of names) counts.set(name, (counts.get(name) ?? 0) + 1);
  const name = wanted.find((each) => counts.get(each) !== 1);
  if (name === undefined) return undefined;
  if (!counts.has(name)) return `the header has no column ${JSON.stringify(name)}`;
  return `the header has two columns ${name ? `named ${JSON.stringify(name)}` : 'without a name'}`;
}
