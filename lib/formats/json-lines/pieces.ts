import { isAscii, transcode } from 'node:buffer';
import {
  type Block,
  type EncodedTask,
  endOf,
  ROW_BYTES,
  startOf,
  type TaskRange,
} from '../../protocol/tasks.js';
import { textOf } from '../format.js';

const [LF, CR] = [10, 13];
/** Small enough that the string stays in the cache and the young generation. */
const PIECE_BYTES = 48 * 1024;
/** Before Node 22, the first letter that is not ASCII slows down the decoding of all that follows it. */
const HAS_FAST_UTF8 = parseInt(process.versions.node) >= 22;

const decode = (piece: Buffer): string =>
  HAS_FAST_UTF8 || isAscii(piece)
    ? piece.toString()
    : transcode(piece, 'utf8', 'utf16le').toString('utf16le');

/**
 * Decodes many lines at once, since a call for each costs a third as much as parsing it. A slice holds on to the whole
 * piece, so this suits `JSON.parse`, and no text that an action is given.
 */
export class LineDecoder {
  #block: Block | undefined;
  /** The row of the next line in the piece, and of the line after its last. */
  #row = 0;
  #endRow = 0;
  /** Missing for a piece of one line. */
  #text: string | undefined;
  #at = 0;

  /** `range` has `task`, and the tasks that will be asked for next. */
  textOf(task: EncodedTask, range: TaskRange): string {
    if (task.block !== this.#block || task.row !== this.#row || task.row === this.#endRow)
      this.#decode(task, range);
    const text = this.#text;
    const start = this.#at;
    this.#row += ROW_BYTES;
    if (text === undefined) return textOf(task);
    if (this.#row === this.#endRow) return text.slice(start);
    const end = text.indexOf('\n', start);
    this.#at = end + 1;
    return text.slice(start, text.charCodeAt(end - 1) === CR ? end - 1 : end);
  }

  /** A piece takes lines for as long as just an LF or a CRLF lies between them. */
  #decode(task: EncodedTask, range: TaskRange): void {
    const { bytes } = task.block;
    const left = range.index + range.count - task.index;
    const start = startOf(task);
    let [count, end] = [1, endOf(task)];
    for (; count < left; count++) {
      const next = startOf(task, count);
      const nextEnd = endOf(task, count);
      const follows = bytes[next - 1] === LF && (next === end + 1 || (next === end + 2 && bytes[end] === CR));
      if (!follows || nextEnd - start > PIECE_BYTES) break;
      end = nextEnd;
    }
    this.#text = count > 1 ? decode(bytes.subarray(start, end)) : undefined;
    this.#block = task.block;
    this.#row = task.row;
    this.#endRow = task.row + ROW_BYTES * count;
    this.#at = 0;
  }
}
