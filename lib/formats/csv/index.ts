import type { Format } from '../format.js';
import { CsvColumns } from './columns.js';
import { CsvFormatter } from './formatter.js';
import { csvSniffer } from './head.js';
import {
  type CsvLayout,
  type CsvOptions,
  type CsvOutputFormat,
  conflictOf,
  isTsv,
  optionRules,
  rowOptionsOf,
} from './options.js';
import { csvParser, formerLayouts } from './parser.js';

const kind = 'csv';

/** Each row is a record, and a line end between quotes does not end it. */
export const csvFormat: Format<CsvOptions, CsvLayout, CsvOutputFormat> = {
  kind,
  optionRules,
  conflictOf,
  hasDialect: (options) => Object.keys(rowOptionsOf(options)).length > 0,
  sniffer: csvSniffer,
  columnsIn: ({ columns }) => columns?.map(([name]) => name),
  parser: csvParser,
  formerLayouts,
  outputOf(options, path) {
    const [forReading] = Object.keys(rowOptionsOf(options));
    if (forReading) throw new TypeError(`"to" cannot have "${forReading}", which is for reading.`);
    const { header = true, columns, escapeFormulas, bom } = options;
    const delimiter = options.delimiter ?? (path !== undefined && isTsv(path) ? '\t' : ',');
    return { kind, delimiter, header, columns, escapeFormulas, ...(bom && { bom }) };
  },
  prefixOf: ({ bom }) => (bom ? '\ufeff' : ''),
  identityOf: (output) => ({ ...output, escapeFormulas: output.escapeFormulas ?? true }),
  formatter: (output, columns, warn) =>
    new CsvFormatter(output, columns && new CsvColumns(columns, output), warn),
  columnsOf: (output, names = output.columns) => names && new CsvColumns(names, output),
};
