import { columnReport } from '../../protocol/column-report.js';
import type { Warn } from '../../protocol/messages.js';
import { fieldOf, type Formatter, standInOf } from '../format.js';
import { checkWellFormed, describeKind, FormatError, SEVERAL } from '../format-error.js';
import { hasHiddenState } from '../json-text.js';
import { cellWriter } from './cells.js';
import type { CsvColumns } from './columns.js';
import type { CsvOutputFormat } from './options.js';
import { rowWriter } from './rows.js';

/** Writes rows. Until the columns are stated or inferred, a record's cells are in the order of its own keys. */
export class CsvFormatter implements Formatter {
  keys = '';
  readonly #toCell: ReturnType<typeof cellWriter>;
  readonly #toRow: ReturnType<typeof rowWriter>;
  #last: { names: readonly string[]; keys: string } = { names: [], keys: '' };
  /** The stated columns that no record has had so far, once there has been a record. */
  #unseen: readonly string[] | undefined;

  constructor(
    private readonly output: CsvOutputFormat,
    private readonly inferred: CsvColumns | undefined,
    private readonly warn: Warn,
  ) {
    this.#toCell = cellWriter(output, warn);
    this.#toRow = rowWriter(output.delimiter, !output.header);
  }

  format(result: unknown): string {
    const value = standInOf(result);
    this.keys = '';
    const row = checkWellFormed(
      this.#toRow(Array.isArray(value) ? this.#ofArray(value) : this.#ofObject(value)),
    );
    if (this.output.columns && this.#unseen?.length !== 0)
      this.#noteColumns(value as object, this.output.columns);
    return row;
  }

  #noteColumns(record: object, columns: readonly string[]): void {
    const isSeen = (name: string): boolean =>
      Array.isArray(record) || (name in Object.prototype ? Object.hasOwn(record, name) : name in record);
    if (this.#unseen && !this.#unseen.some(isSeen)) return;
    this.#unseen = (this.#unseen ?? columns).filter((name) => !isSeen(name));
    this.warn(columnReport(this.#unseen));
  }

  #ofArray(values: unknown[]): string[] {
    const { columns, header } = this.output;
    if (values.some((value) => Object.getPrototypeOf(value ?? 0) === Object.prototype))
      throw new FormatError(`it is an array of objects. ${SEVERAL}`);
    if (!columns && header)
      throw new FormatError('it is an array, which names no columns. Give "columns", or set "header: false"');
    if (values.length === 0 || (columns && values.length !== columns.length))
      throw new FormatError(
        `it has ${values.length} cells, and a row needs ${columns?.length ?? 'at least one'}`,
      );
    return Array.from(values, (value, place) => this.#toCell(value, columns?.[place] ?? place));
  }

  #ofObject(value: unknown): string[] {
    const { inferred } = this;
    const { columns } = this.output;
    if (typeof value !== 'object' || value === null || (!columns && hasHiddenState(value)))
      throw new FormatError(`it is ${describeKind(value)}, and a CSV record is a plain object or an array`);
    const names = columns ?? Object.keys(value);
    const cells = names.map((name) => this.#toCell(fieldOf(value, name), name));
    if (!columns?.some((name) => name in value) && (columns || names.length === 0))
      throw new FormatError(
        `it has ${columns ? 'none of the "columns"' : 'no fields'}. To write nothing, return undefined`,
      );
    if (columns) return cells;
    if (inferred) return areSame(names, inferred.names) ? cells : inferred.arrange(names, cells);
    if (!areSame(names, this.#last.names)) this.#last = { names, keys: JSON.stringify(names) };
    this.keys = this.#last.keys;
    return cells;
  }
}

function areSame(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((name, place) => name === b[place]);
}
