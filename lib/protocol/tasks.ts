import type { ByteWriter } from './byte-writer.js';
import { readValue } from './read-value.js';
import { getIndex, setIndex } from './integers.js';
import { writeValue } from './write-value.js';

/** A captured task: its record lies in `bytes`, from `start` to `end`, ready to be sent. */
export interface Task {
  readonly index: number;
  readonly bytes: Buffer;
  /** Of `bytes`. */
  readonly view: DataView;
  readonly start: number;
  readonly end: number;
}

// A record is its own length (u32), the attempt (u32), the index (u64) and the value.
export const TASK_HEADER = 16;

/** Writes the record of a first attempt. It then lies between `out.start` and `out.end`. */
export function writeTask(out: ByteWriter, index: number, value: unknown): void {
  out.start = out.end;
  out.claim(TASK_HEADER);
  writeValue(out, value);
  const { view, start } = out;
  view.setUint32(start, out.length, true);
  view.setUint32(start + 4, 1, true);
  setIndex(view, start + 8, index);
}

export function taskAt(bytes: Buffer, view: DataView, start: number): Task {
  return { index: getIndex(view, start + 8), bytes, view, start, end: start + view.getUint32(start, true) };
}

export function valueOf(task: Pick<Task, 'bytes' | 'start'>): unknown {
  return readValue(task.bytes, task.start + TASK_HEADER);
}

export function attemptOf(task: Task): number {
  return task.view.getUint32(task.start + 4, true);
}

export function countAttempt(task: Task): void {
  task.view.setUint32(task.start + 4, attemptOf(task) + 1, true);
}

/** Whether a failure of this kind is the task's last, in a run that stops on errors. */
export function haltsBatch(task: Task, kind: string, haltFrom: number): boolean {
  return kind === 'unclonable' ? haltFrom !== Infinity : attemptOf(task) >= haltFrom;
}
