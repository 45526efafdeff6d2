import { ByteWriter } from '../codec/byte-writer.js';
import type { OnLoss } from '../codec/loss.js';
import { readValue } from '../codec/read-value.js';
import { writeValue } from '../codec/write-value.js';
import type { Layout } from './formats.js';

/** A row says where a task starts and ends in its block, and how many lines below the block's first it is (u32 each). */
export const ROW_BYTES = 12;

/** The bytes of tasks, and a table with a row for each. A file's bytes serve as they were read. */
export interface Block {
  readonly bytes: Buffer;
  /** The table, and a view of it. */
  readonly rows: Buffer;
  readonly view: DataView;
  /** What has to be added to the table's offsets, since a batch carries only a part of a block. */
  readonly shift: number;
  readonly firstLine: number;
  /** The file that the tasks are from. */
  readonly file: string | undefined;
  /** How to parse its records. Without one, the tasks are encoded values. */
  readonly layout: Layout | undefined;
  /**
   * Its one record has no line end, so a log that is being written can still add to it.
   * It is the `last` if no other record of the run follows.
   */
  readonly unterminated?: 'inner' | 'last';
  /** Set for a task that could not be encoded, and can only fail. */
  readonly fault?: { error: unknown };
}

/** Tasks that follow one another. They travel in this form, since an object for each would cost more than a small task. */
export interface TaskRange {
  readonly block: Block;
  /** The offset of the row before the first task's. The range's bytes begin where that row ends. */
  readonly row: number;
  readonly count: number;
  /** Of the first task. */
  readonly index: number;
  /** The first task's place among the tasks of its run. It differs from the index only with `only`. */
  readonly position: number;
  readonly attempt: number;
}

/** A range of one. */
export type EncodedTask = TaskRange;

export function setRow(view: DataView, row: number, start: number, end: number, line: number): void {
  view.setUint32(row, start, true);
  view.setUint32(row + 4, end, true);
  view.setUint32(row + 8, line, true);
}

/** Where the task at `place` in the range starts in its block's bytes. */
export function startOf({ block, row }: TaskRange, place = 0): number {
  return block.view.getUint32(row + ROW_BYTES * (place + 1), true) + block.shift;
}

export function endOf({ block, row }: TaskRange, place = 0): number {
  return block.view.getUint32(row + ROW_BYTES * (place + 1) + 4, true) + block.shift;
}

export function lineOf({ block, row }: EncodedTask): number {
  return block.view.getUint32(row + ROW_BYTES + 8, true) + block.firstLine;
}

/** How many bytes the first `count` tasks take, with their rows. */
export function sizeOf(tasks: TaskRange, count = tasks.count): number {
  return endOf(tasks, count - 1) - endOf(tasks, -1) + ROW_BYTES * count;
}

export function sliceOf(tasks: TaskRange, from: number, to = tasks.count): TaskRange {
  const { block, row, index, position, attempt } = tasks;
  const count = to - from;
  return {
    block,
    row: row + ROW_BYTES * from,
    count,
    index: index + from,
    position: position + from,
    attempt,
  };
}

export function taskAt(tasks: TaskRange, place: number): EncodedTask {
  return sliceOf(tasks, place, place + 1);
}

export function* eachTaskOf(ranges: readonly TaskRange[]): Generator<EncodedTask> {
  for (const tasks of ranges) for (let place = 0; place < tasks.count; place++) yield taskAt(tasks, place);
}

/** Adds `tasks` to a list, as part of its last range if they follow that. */
export function appendRange(ranges: TaskRange[], tasks: TaskRange): void {
  const last = ranges.at(-1);
  const follows =
    last?.block === tasks.block &&
    last.row + ROW_BYTES * last.count === tasks.row &&
    last.index + last.count === tasks.index &&
    last.attempt === tasks.attempt;
  if (follows) ranges[ranges.length - 1] = sliceOf(last, 0, last.count + tasks.count);
  else ranges.push(tasks);
}

export function nextAttemptOf(task: EncodedTask): EncodedTask {
  return { ...task, attempt: task.attempt + 1 };
}

/** The only task of a single call, in memory of its own. */
export function encodeLoneTask(value: unknown, onLoss?: OnLoss): EncodedTask {
  const out = new ByteWriter(128);
  const start = out.claim(2 * ROW_BYTES) + 2 * ROW_BYTES;
  writeValue(out, value, onLoss);
  const { bytes, view, end } = out;
  setRow(view, 0, start, start, 0);
  setRow(view, ROW_BYTES, start, end, 0);
  const block = { bytes, rows: bytes, view, shift: 0, firstLine: 0, file: undefined, layout: undefined };
  return { block, row: 0, count: 1, index: 0, position: 0, attempt: 1 };
}

export function valueOf(task: EncodedTask): unknown {
  return readValue(task.block.bytes, startOf(task));
}

/** Whether a failure of this kind is the task's last, in a run that stops on errors. */
export function stopsRun(task: EncodedTask, kind: string, stopAtAttempt: number): boolean {
  return kind === 'unclonable' ? stopAtAttempt !== Infinity : task.attempt >= stopAtAttempt;
}
