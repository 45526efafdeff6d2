import { ByteWriter } from '../codec/byte-writer.js';
import { getIndex, setIndex, viewOf } from '../codec/integers.js';
import { endOf, ROW_BYTES, type TaskRange } from './tasks.js';

// As bytes, a batch is its layout and its columns, each a length (u32) and text, and then its ranges.
// A range is its count and attempt (u32 each), its index and its block's first line (u64 each), its rows and its bytes.

const RANGE_HEADER = 24;
/** Below this, a copy is quicker than one more piece to write. */
const MIN_UNCOPIED_BYTES = 2048;

export interface Batch {
  /** They have the same layout. */
  readonly ranges: readonly TaskRange[];
  /** The columns of the output as JSON, once they are inferred from the first record. Otherwise the empty text. */
  readonly columns: string;
}

/** Gives the pieces to send. Large ones are not copied, and no task is looked at. */
export function encodeBatch({ ranges, columns }: Batch): Buffer[] {
  const out = new ByteWriter(256);
  const pieces: Buffer[] = [];
  const add = (bytes: Buffer, start: number, end: number): void => {
    if (end - start < MIN_UNCOPIED_BYTES) return out.append(bytes, start, end);
    if (out.length > 0) pieces.push(out.written());
    out.start = out.end;
    pieces.push(bytes.subarray(start, end));
  };
  writeText(out, ranges[0]?.block.layout ?? '');
  writeText(out, columns);
  for (const tasks of ranges) {
    const { block, row, count } = tasks;
    const at = out.claim(RANGE_HEADER);
    out.view.setUint32(at, count, true);
    out.view.setUint32(at + 4, tasks.attempt, true);
    setIndex(out.view, at + 8, tasks.index);
    setIndex(out.view, at + 16, block.firstLine);
    add(block.rows, row, row + ROW_BYTES * (count + 1));
    add(block.bytes, endOf(tasks, -1), endOf(tasks, count - 1));
  }
  if (out.length > 0) pieces.push(out.written());
  return pieces;
}

/** The ranges point into `bytes`, and their positions count from 0. Throws a `RangeError` if it is cut short. */
export function decodeBatch(bytes: Buffer): Batch {
  const view = viewOf(bytes);
  let at = 0;
  const readText = (): string => {
    const start = at + 4;
    at = start + view.getUint32(at, true);
    return at === start ? '' : bytes.toString('utf8', start, at);
  };
  const layout = readText();
  const columns = readText();
  const ranges: TaskRange[] = [];
  for (let position = 0; at < bytes.length;) {
    const count = view.getUint32(at, true);
    const row = at + RANGE_HEADER;
    const shift = row + ROW_BYTES * (count + 1) - view.getUint32(row + 4, true);
    const block = { bytes, rows: bytes, view, shift, firstLine: getIndex(view, at + 16), layout };
    const index = getIndex(view, at + 8);
    const tasks = { block, row, count, index, position, attempt: view.getUint32(at + 4, true) };
    ranges.push(tasks);
    position += count;
    at = endOf(tasks, count - 1);
    if (at <= row) break;
  }
  if (at !== bytes.length) throw new RangeError('these are not encoded tasks');
  return { ranges, columns };
}

function writeText(out: ByteWriter, text: string): void {
  const length = text ? Buffer.byteLength(text) : 0;
  const at = out.claim(4 + length);
  out.view.setUint32(at, length, true);
  if (text) out.bytes.write(text, at + 4);
}
