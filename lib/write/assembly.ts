import { ByteWriter } from '../codec/byte-writer.js';
import { viewOf } from '../codec/integers.js';
import { SECTION_HEADER } from '../formats/sections.js';
import type { CsvOutputFormat, OutputFormat } from '../protocol/formats.js';
import { Columns } from './columns.js';

/** Up to this length, copying by hand is quicker than a call into Node, which the parent would make for every record. */
const MAX_COPIED_BY_HAND = 256;

/** Takes the text out of the sections that workers send. Only rows of CSV with unusual keys have to be decoded for that. */
export class Assembly {
  /** Those of a CSV output, once they are known. */
  columns: Columns | undefined;
  /** The frame that held the last result. Thousands of results share one, so its view is kept. */
  #bytes: Buffer = Buffer.alloc(0);
  #view = viewOf(this.#bytes);

  constructor(private readonly format: OutputFormat) {
    if (format.kind === 'csv' && format.columns) this.setColumns(format.columns);
  }

  setColumns(names: readonly string[]): void {
    this.columns = new Columns(names, this.format as CsvOutputFormat);
  }

  /** Takes the columns from the first record of a result. If a later record of it does not fit, it throws and forgets them. */
  learnColumns(names: readonly string[], result: Buffer): void {
    this.setColumns(names);
    try {
      this.append(new ByteWriter(0), result, 0, result.length);
    } catch (error) {
      this.columns = undefined;
      throw error;
    }
  }

  /** The keys of a result's first rows, if it cannot be written before the columns are known. */
  awaitedKeysOf(bytes: Buffer, start: number, end: number): string[] | undefined {
    if (this.columns || this.format.kind !== 'csv') return undefined;
    for (let at = start; at < end; at += SECTION_HEADER + bytes.readUInt32LE(at + 8)) {
      const keysEnd = at + SECTION_HEADER + bytes.readUInt32LE(at + 4);
      if (keysEnd > at + SECTION_HEADER)
        return JSON.parse(bytes.toString('utf8', at + SECTION_HEADER, keysEnd)) as string[];
    }
    return undefined;
  }

  /** Appends a result's text, and gives its count of records. If it throws, nothing was appended. */
  append(out: ByteWriter, bytes: Buffer, start: number, end: number): number {
    if (bytes !== this.#bytes) this.#view = viewOf((this.#bytes = bytes));
    const view = this.#view;
    const { length } = out;
    let count = 0;
    for (let at = start; at < end;) {
      const keysAt = at + SECTION_HEADER;
      const textAt = keysAt + view.getUint32(at + 4, true);
      count += view.getUint32(at, true);
      at = textAt + view.getUint32(at + 8, true);
      if (textAt === keysAt || this.columns!.are(view, keysAt, textAt - keysAt)) {
        this.#copy(out, textAt, at);
        continue;
      }
      try {
        out.append(this.columns!.rearrange(bytes.subarray(keysAt, textAt), bytes.subarray(textAt, at)));
      } catch (error) {
        out.length = length;
        throw error;
      }
    }
    return count;
  }

  #copy(out: ByteWriter, start: number, end: number): void {
    if (end - start > MAX_COPIED_BY_HAND) return out.append(this.#bytes, start, end);
    const shift = out.claim(end - start) - start;
    const [from, to] = [this.#view, out.view];
    let at = start;
    for (; at + 4 <= end; at += 4) to.setInt32(at + shift, from.getInt32(at, true), true);
    for (; at < end; at++) to.setUint8(at + shift, from.getUint8(at));
  }
}
