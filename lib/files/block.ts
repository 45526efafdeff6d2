import { isUtf8 } from 'node:buffer';
import { viewOf } from '../codec/integers.js';
import type { Layout } from '../protocol/formats.js';
import {
  appendRange,
  type Block,
  endOf,
  lineOf,
  ROW_BYTES,
  setRow,
  sliceOf,
  startOf,
  taskAt,
  type TaskRange,
} from '../protocol/tasks.js';

/** Makes ranges of the records that a scanner finds. Their bytes stay where they are, and each gets a row in a table. */
export class BlockBuilder {
  readonly #ranges: TaskRange[] = [];
  #rows = Buffer.allocUnsafe(64 * ROW_BYTES);
  #view = viewOf(this.#rows);
  #bytes: Buffer | undefined;
  #count = 0;
  #firstLine = 0;

  /** `index` is that of the next record. */
  constructor(
    private readonly file: string,
    private readonly layout: Layout,
    public index: number,
  ) {}

  readonly add = (bytes: Buffer, start: number, end: number, line: number): void => {
    if (bytes !== this.#bytes) {
      this.#endBlock();
      this.#bytes = bytes;
      this.#firstLine = line;
      setRow(this.#view, 0, start, start, 0);
    }
    const row = ROW_BYTES * ++this.#count;
    if (row === this.#rows.length) {
      this.#rows = Buffer.concat([this.#rows], 4 * row);
      this.#view = viewOf(this.#rows);
    }
    setRow(this.#view, row, start, end, line - this.#firstLine);
  };

  /** Gives the records since the last call, each range with a block of its own. Their positions are their indexes. */
  take(): TaskRange[] {
    this.#endBlock();
    return this.#ranges.splice(0);
  }

  #endBlock(): void {
    const [bytes, count, { index, file, layout }] = [this.#bytes, this.#count, this];
    if (!bytes) return;
    const rows = Buffer.from(this.#rows.subarray(0, ROW_BYTES * (count + 1)));
    const block = { bytes, rows, view: viewOf(rows), shift: 0, firstLine: this.#firstLine, file, layout };
    this.#ranges.push({ block, row: 0, count, index, position: index, attempt: 1 });
    this.index += count;
    this.#bytes = undefined;
    this.#count = 0;
  }
}

/** How many records, from the first on, are UTF-8. */
export function validCountOf(records: TaskRange): number {
  const { bytes } = records.block;
  if (isUtf8(bytes.subarray(startOf(records), endOf(records, records.count - 1)))) return records.count;
  let count = 0;
  while (count < records.count && isUtf8(bytes.subarray(startOf(records, count), endOf(records, count))))
    count++;
  return count;
}

/** Gives each record that is not UTF-8 a block of its own, with which it fails without reaching a worker. */
export function failInvalid(records: TaskRange): TaskRange[] {
  if (validCountOf(records) === records.count) return [records];
  const { bytes } = records.block;
  const fault = { error: new SyntaxError('it has bytes that are not UTF-8') };
  const ranges: TaskRange[] = [];
  for (let place = 0; place < records.count; place++) {
    const task = sliceOf(records, place, place + 1);
    if (isUtf8(bytes.subarray(startOf(task), endOf(task)))) appendRange(ranges, task);
    else
      ranges.push(
        ...select(task, () => true, task.position).map((own) => ({ ...own, block: { ...own.block, fault } })),
      );
  }
  return ranges;
}

/**
 * Copies the wanted records into a block of their own, so that a few of them do not keep a whole chunk in memory.
 * They get the positions from `position` on.
 */
export function select(
  records: TaskRange,
  isWanted: (index: number) => boolean,
  position: number,
): TaskRange[] {
  const wanted: TaskRange[] = [];
  for (let place = 0; place < records.count; place++)
    if (isWanted(records.index + place)) wanted.push(taskAt(records, place));
  const bytes = Buffer.concat(wanted.map((task) => task.block.bytes.subarray(startOf(task), endOf(task))));
  const rows = Buffer.alloc(ROW_BYTES * (wanted.length + 1));
  const block: Block = { ...records.block, bytes, rows, view: viewOf(rows) };
  const ranges: TaskRange[] = [];
  let end = 0;
  wanted.forEach((task, place) => {
    const row = ROW_BYTES * place;
    setRow(
      block.view,
      row + ROW_BYTES,
      end,
      (end += endOf(task) - startOf(task)),
      lineOf(task) - block.firstLine,
    );
    appendRange(ranges, { ...task, block, row, position: position + place });
  });
  return ranges;
}
