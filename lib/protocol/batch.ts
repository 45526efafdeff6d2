import { ByteWriter } from '../codec/byte-writer.js';
import { getIndex, setIndex, viewOf } from '../codec/integers.js';
import type { Layout } from './formats.js';
import { type Block, endOf, ROW_BYTES, type TaskRange } from './tasks.js';

// As bytes, a batch is its columns and then its ranges, each behind its file and its layout as JSON. Each of those three is a
// length (u32) and text. A layout is left empty if it is that of the range before, and both are for encoded values.
// A range is its count and attempt (u32 each), its index and its block's first line (u64 each), its rows and its bytes.

const RANGE_HEADER = 24;
/** Below this, a copy is quicker than one more piece to write. */
const MIN_UNCOPIED_BYTES = 2048;

export interface Batch {
  readonly ranges: readonly TaskRange[];
  /** The columns of the output as JSON, once they are inferred from the first record. Otherwise the empty text. */
  readonly columns: string;
}

/** Gives the pieces to send. Large ones are not copied, and no task is looked at. */
export function encodeBatch({ ranges, columns }: Batch): Buffer[] {
  const writer = new BatchWriter();
  writer.text(columns);
  let last: Layout | undefined;
  for (const tasks of ranges) {
    const { file, layout } = tasks.block;
    writer.text(layout ? file! : '');
    writer.text(layout === last ? '' : JSON.stringify(layout));
    writer.range(tasks);
    last = layout;
  }
  return writer.end();
}

/** Parsers are kept by their layout, so one batch after another gets the same object for it. */
let lastDecoded: { text: string; layout: Layout } | undefined;

/** The ranges point into `bytes`, and their positions count from 0. Throws a `RangeError` if it is cut short. */
export function decodeBatch(bytes: Buffer): Batch {
  const reader = new BatchReader(bytes);
  const columns = reader.text();
  const ranges: TaskRange[] = [];
  for (let layout: Layout | undefined; reader.hasMore;) {
    const file = reader.text() || undefined;
    const text = reader.text();
    if (text && text !== lastDecoded?.text) lastDecoded = { text, layout: JSON.parse(text) as Layout };
    if (text) layout = lastDecoded!.layout;
    ranges.push(reader.range(file, layout));
  }
  return { ranges, columns };
}

/** Writes the parts of a batch. */
export class BatchWriter {
  readonly #out = new ByteWriter(256);
  readonly #pieces: Buffer[] = [];

  text(text: string): void {
    const out = this.#out;
    const length = text ? Buffer.byteLength(text) : 0;
    const at = out.claim(4 + length);
    out.view.setUint32(at, length, true);
    if (text) out.bytes.write(text, at + 4);
  }

  range(tasks: TaskRange): void {
    const [out, { block, row, count }] = [this.#out, tasks];
    const at = out.claim(RANGE_HEADER);
    out.view.setUint32(at, count, true);
    out.view.setUint32(at + 4, tasks.attempt, true);
    setIndex(out.view, at + 8, tasks.index);
    setIndex(out.view, at + 16, block.firstLine);
    this.#add(block.rows, row, row + ROW_BYTES * (count + 1));
    this.#add(block.bytes, endOf(tasks, -1), endOf(tasks, count - 1));
  }

  end(): Buffer[] {
    if (this.#out.length > 0) this.#pieces.push(this.#out.written());
    return this.#pieces;
  }

  #add(bytes: Buffer, start: number, end: number): void {
    const out = this.#out;
    if (end - start < MIN_UNCOPIED_BYTES) return out.append(bytes, start, end);
    if (out.length > 0) this.#pieces.push(out.written());
    out.start = out.end;
    this.#pieces.push(bytes.subarray(start, end));
  }
}

/** Reads what a `BatchWriter` has written, and throws a `RangeError` where that is cut short. */
export class BatchReader {
  readonly #view: DataView;
  #at = 0;
  #position = 0;

  constructor(private readonly bytes: Buffer) {
    this.#view = viewOf(bytes);
  }

  get hasMore(): boolean {
    return this.#at < this.bytes.length;
  }

  text(): string {
    const start = this.#at + 4;
    this.#moveTo(start + this.#view.getUint32(this.#at, true));
    return this.#at === start ? '' : this.bytes.toString('utf8', start, this.#at);
  }

  range(file: Block['file'], layout: Block['layout']): TaskRange {
    const { bytes } = this;
    const view = this.#view;
    const at = this.#at;
    const count = view.getUint32(at, true);
    const row = at + RANGE_HEADER;
    const shift = row + ROW_BYTES * (count + 1) - view.getUint32(row + 4, true);
    const block = { bytes, rows: bytes, view, shift, firstLine: getIndex(view, at + 16), file, layout };
    const index = getIndex(view, at + 8);
    const tasks = {
      block,
      row,
      count,
      index,
      position: this.#position,
      attempt: view.getUint32(at + 4, true),
    };
    this.#position += count;
    this.#moveTo(endOf(tasks, count - 1));
    return tasks;
  }

  #moveTo(at: number): void {
    if (at <= this.#at || at > this.bytes.length) throw new RangeError('these are not encoded tasks');
    this.#at = at;
  }
}
