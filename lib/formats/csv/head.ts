import { InputFault } from '../fault.js';
import type { Head, SniffHead } from '../format.js';
import { doubtsOf } from './doubts.js';
import { type CsvLayout, type CsvOptions, rowOptionsOf } from './options.js';
import { readTable, type Sample, type Table } from './table.js';

/** Enough to tell the delimiter, and to see the table below a title of several lines. */
const SAMPLE_LINES = 24;
const LONG_SAMPLE_LINES = 1000;
const OTHER_FORMATS: [start: RegExp, what: string][] = [
  [
    /^\s*(\[\s*([{["]|$)|\{\s*("[^"]*"\s*:|$))/,
    'JSON, not CSV. If it has a value on each line, use jsonLines()',
  ],
  [
    /^\s*<(\?xml|!doctype|html|table)\b/i,
    'XML or HTML, as some programs export a spreadsheet. Save it as CSV',
  ],
];

/** Takes the options as given if they read the first lines well. Otherwise it refuses, and names options that do. */
export function csvSniffer(file: string, options: CsvOptions): SniffHead {
  const { quote = '"', comment } = options;
  let [quoteCount, filledCount, wasRefused] = [0, 0, false];
  let first: string | undefined;
  return (lines, isAll, warn, isWhole) => {
    const last = lines.at(-1)?.text;
    if (last !== undefined && !(comment && last.startsWith(comment))) {
      first ??= last;
      if (quote) quoteCount += last.split(quote).length - 1;
      if (/[^\s,;|]/.test(last)) filledCount++;
    }
    // While a quote may be open, the first row may not be whole. And what looks like one column may be a long preamble.
    const needsMore =
      wasRefused || quoteCount % 2 === 1 || (options.delimiter === undefined && !/[,;\t|]/.test(first ?? ''));
    const isLast = isAll || filledCount >= LONG_SAMPLE_LINES;
    if (!isLast && (needsMore || filledCount < SAMPLE_LINES)) return undefined;

    const [, otherFormat] = OTHER_FORMATS.find(([start]) => start.test(first ?? '')) ?? [];
    if (otherFormat && options.delimiter === undefined)
      throw new InputFault(`it is ${otherFormat}.`, lines[0]?.number);
    const sample = { file, lines, isWhole };
    const table = readTable(sample, options);
    const doubts = doubtsOf(table);
    if (!Object.values(doubts).some(Boolean)) return headOf(sample, table);
    return import('./advice.js').then(({ refusalOf, warnOf }) => {
      const refusal = doubts.mayBeRefused ? refusalOf(sample, table, doubts) : undefined;
      if (refusal && isLast) throw refusal;
      // Advice needs more evidence than a table that reads well.
      if ((wasRefused = refusal !== undefined)) return undefined;
      const head = headOf(sample, table);
      warnOf(sample, table, doubts, warn);
      return head;
    });
  };
}

function headOf(sample: Sample, table: Table): Head {
  const { dialect, options, skipLines } = table;
  const { line = 0, lastLine = 0 } = table.header ?? {};
  const invalid = sample.lines.find(({ number, isInvalidUtf8 }) => isInvalidUtf8 && number >= line);
  if (!options.columns && invalid && invalid.number <= lastLine)
    throw new InputFault('its header has bytes that are not UTF-8. Check "encoding".', line);
  const { width, padding, columns } = table.shape;
  const { delimiter } = dialect;
  const layout: CsvLayout = { kind: 'csv', delimiter, padding, width, columns, ...rowOptionsOf(options) };
  return {
    layout,
    scanRules: { skipsBlank: true, skipLines, ...dialect },
    suggestFor: async (text) => (await import('./advice.js')).suggestFor(sample, table, text),
  };
}
