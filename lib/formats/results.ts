import type { CsvOutputFormat, OutputFormat } from '../protocol/formats.js';
import type { Warning } from '../protocol/messages.js';
import { cellWriter } from './csv-cells.js';
import { rowWriter } from './csv-rows.js';
import { hasHiddenState, toJsonText } from './json-text.js';
import type { Section } from './sections.js';
import { describeKind, Unfit } from './unfit.js';

/** Gives the text of one output record, or throws why the format cannot hold it. */
export type FormatRecord = (value: unknown) => Section;

const SEVERAL = 'To write several records for one task, make the action a generator';

export function recordFormatter(format: OutputFormat, warn: (warning: Warning) => void): FormatRecord {
  if (format.kind === 'csv') return csvFormatter(format, warn);
  if (format.kind === 'lines') return (value) => sectionOf(`${toLine(value)}\n`);
  return (value) => ({ count: 1, keys: undefined, text: `${toJsonText(value)}\n` });
}

function sectionOf(text: string, keys?: Buffer): Section {
  if ((text as unknown as { isWellFormed(): boolean }).isWellFormed()) return { count: 1, keys, text };
  throw new Unfit('it has half a surrogate pair, which UTF-8 cannot hold. Call toWellFormed() on the text');
}

function toLine(value: unknown): string {
  if (typeof value === 'number' || typeof value === 'boolean' || typeof value === 'bigint')
    return String(value);
  if (typeof value !== 'string') {
    const remedy = Array.isArray(value) ? SEVERAL : 'Return a string, or write to jsonLines()';
    throw new Unfit(`it is ${describeKind(value)}, and a line is text. ${remedy}`);
  }
  if (/[\r\n]/.test(value)) throw new Unfit(`it has a line break. ${SEVERAL}`);
  return value;
}

function csvFormatter(format: CsvOutputFormat, warn: (warning: Warning) => void): FormatRecord {
  const { columns, header } = format;
  const [toCell, toRow] = [cellWriter(format, warn), rowWriter(format.delimiter)];
  let last = { names: [] as string[], keys: Buffer.alloc(0) };

  const ofArray = (values: unknown[]): Section => {
    if (values.some((value) => Object.getPrototypeOf(value ?? 0) === Object.prototype))
      throw new Unfit(`it is an array of objects. ${SEVERAL}`);
    if (!columns && header)
      throw new Unfit('it is an array, which names no columns. Give "columns", or set "header: false"');
    if (values.length === 0 || (columns && values.length !== columns.length))
      throw new Unfit(`it has ${values.length} cells, and a row needs ${columns?.length ?? 'at least one'}`);
    return sectionOf(toRow(Array.from(values, (value, place) => toCell(value, columns?.[place] ?? place))));
  };

  return (result) => {
    const standIn = (result as { toJSON?: unknown } | null)?.toJSON;
    const value: unknown = typeof standIn === 'function' ? standIn.call(result) : result;
    if (Array.isArray(value)) return ofArray(value);
    if (typeof value !== 'object' || value === null || (!columns && hasHiddenState(value)))
      throw new Unfit(`it is ${describeKind(value)}, and a CSV record is a plain object or an array`);
    const names = columns ?? Object.keys(value);
    const cells = names.map((name) => toCell(fieldOf(value, name), name));
    if (!columns?.some((name) => name in value) && (columns || names.length === 0))
      throw new Unfit(
        `it has ${columns ? 'none of the "columns"' : 'no fields'}. To write nothing, return undefined`,
      );
    if (columns) return sectionOf(toRow(cells));
    if (names.length !== last.names.length || names.some((name, place) => name !== last.names[place]))
      last = { names: [...names], keys: Buffer.from(JSON.stringify(names)) };
    return sectionOf(toRow(cells), last.keys);
  };
}

/** A column may be named `constructor`, which every object would otherwise seem to have. */
function fieldOf(record: object, name: string): unknown {
  const value = (record as Record<string, unknown>)[name];
  return name in Object.prototype && !Object.hasOwn(record, name) ? undefined : value;
}
