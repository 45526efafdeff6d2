import type { Warn } from '../../protocol/messages.js';
import type { Columns } from '../format.js';
import { FormatError } from '../format-error.js';
import { cellWriter } from './cells.js';
import { type CsvOutputFormat, SEP_LINE } from './options.js';
import { rowParser, rowWriter } from './rows.js';

/** The columns of a CSV output. A record may have them in another order, or lack some. */
export class CsvColumns implements Columns {
  readonly #places: Map<string, number>;
  readonly #parse: (rows: Buffer) => string[][];
  readonly #toRow: (cells: string[]) => string;

  constructor(
    readonly names: readonly string[],
    private readonly format: CsvOutputFormat,
  ) {
    this.#places = new Map(names.map((name, place) => [name, place]));
    this.#parse = rowParser(format.delimiter);
    this.#toRow = rowWriter(format.delimiter, !format.header);
  }

  headerRow(warn: Warn): string {
    const { header, delimiter } = this.format;
    if (!header) return '';
    const toCell = cellWriter(this.format, warn);
    const row = rowWriter(delimiter, true)(this.names.map((name) => toCell(name, name)));
    // Only the first line can name the delimiter, so a header that seems to do that goes second.
    return SEP_LINE.test(row.split(/[\r\n]/, 1)[0]!) ? `sep=${delimiter}\n${row}\n` : `${row}\n`;
  }

  /** Puts cells with these keys under their columns. Throws if one has none. */
  arrange(keys: readonly string[], cells: readonly string[]): string[] {
    const row = this.names.map(() => '');
    keys.forEach((name, i) => {
      const place = this.#places.get(name);
      if (place !== undefined) return void (row[place] = cells[i]!);
      throw new FormatError(
        `it has the field ${JSON.stringify(name)}, which the first record lacks, and so do the file's columns. List them all in "columns", and start over`,
      );
    });
    return row;
  }

  rearrange(keys: string, records: Buffer): Buffer {
    const names = JSON.parse(keys) as string[];
    const rows = this.#parse(records);
    return Buffer.from(rows.map((cells) => `${this.#toRow(this.arrange(names, cells))}\n`).join(''));
  }
}
