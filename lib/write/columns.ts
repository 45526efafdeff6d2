import { viewOf } from '../codec/integers.js';
import { rowParser, rowWriter } from '../formats/csv-rows.js';
import { cellWriter } from '../formats/csv-cells.js';
import { Unfit } from '../formats/unfit.js';
import type { CsvOutputFormat } from '../protocol/formats.js';
import type { Warning } from '../protocol/messages.js';

/** The columns of a CSV output. Workers write each record's cells in the order of its own keys, and send those along. */
export class Columns {
  readonly #keys: DataView;
  readonly #places: Map<string, number>;
  readonly #parse: (text: string) => string[][];
  readonly #toRow: (cells: string[]) => string;

  constructor(
    readonly names: readonly string[],
    private readonly format: CsvOutputFormat,
  ) {
    this.#keys = viewOf(Buffer.from(JSON.stringify(names)));
    this.#places = new Map(names.map((name, place) => [name, place]));
    this.#parse = rowParser(format.delimiter);
    this.#toRow = rowWriter(format.delimiter);
  }

  /** Gives the empty text with `header: false`. */
  headerRow(warn: (warning: Warning) => void): string {
    const toCell = cellWriter(this.format, warn);
    // Any sign that a reader could take for the delimiter gets quotes.
    const toRow = rowWriter(this.format.delimiter, ',;\t|');
    return this.format.header ? toRow(this.names.map((name) => toCell(name, name))) : '';
  }

  /** Whether these keys are the columns themselves, so that their rows can be written as they are. */
  are(view: DataView, start: number, length: number): boolean {
    const keys = this.#keys;
    if (length !== keys.byteLength) return false;
    let at = 0;
    for (; at + 4 <= length; at += 4) if (view.getInt32(start + at) !== keys.getInt32(at)) return false;
    for (; at < length; at++) if (view.getUint8(start + at) !== keys.getUint8(at)) return false;
    return true;
  }

  /** Puts the cells of rows with other keys under their columns. Throws if a cell has none. */
  rearrange(keys: Buffer, rows: Buffer): Buffer {
    const places = (JSON.parse(keys.toString()) as string[]).map((name) => {
      const place = this.#places.get(name);
      if (place !== undefined) return place;
      throw new Unfit(
        `it has the field ${JSON.stringify(name)}, which the first record lacks, and so do the file's columns. List them all in "columns", and start over`,
      );
    });
    const arrange = (cells: string[]): string => {
      const row = this.names.map(() => '');
      places.forEach((place, i) => (row[place] = cells[i]!));
      return this.#toRow(row);
    };
    return Buffer.from(this.#parse(rows.toString().slice(0, -1)).map(arrange).join(''));
  }
}
