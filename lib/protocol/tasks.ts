import { ByteWriter } from './byte-writer.js';
import { readValue } from './read-value.js';
import { getIndex, getUint32, setIndex, setInt32 } from './integers.js';
import { writeValue } from './write-value.js';

/** A captured task: its record lies in `bytes`, from `start` to `end`, ready to be sent. */
export interface Task {
  readonly index: number;
  readonly bytes: Buffer;
  readonly start: number;
  readonly end: number;
}

// A record is its own length (u32), the attempt (u32), the index (u64) and the value.
const HEADER = 16;

/** Writes the record of a first attempt. It then lies between `out.start` and `out.end`. */
export function writeTask(out: ByteWriter, index: number, value: unknown): void {
  out.start = out.end;
  out.claim(HEADER);
  writeValue(out, value);
  const { bytes, start } = out;
  setInt32(bytes, start, out.length);
  setInt32(bytes, start + 4, 1);
  setIndex(bytes, start + 8, index);
}

export function taskAt(bytes: Buffer, start: number): Task {
  return { index: getIndex(bytes, start + 8), bytes, start, end: start + getUint32(bytes, start) };
}

/** A task with index 0, in memory of its own. */
export function loneTask(value: unknown): Task {
  const out = new ByteWriter(128);
  writeTask(out, 0, value);
  return taskAt(out.bytes, out.start);
}

export function valueOf(task: Task): unknown {
  return readValue(task.bytes, task.start + HEADER);
}

export function attemptOf(task: Task): number {
  return getUint32(task.bytes, task.start + 4);
}

export function countAttempt(task: Task): void {
  setInt32(task.bytes, task.start + 4, attemptOf(task) + 1);
}

/** Whether a failure of this kind is the task's last, in a run that stops on errors. */
export function haltsBatch(task: Task, kind: string, haltFrom: number): boolean {
  return kind === 'unclonable' ? haltFrom !== Infinity : attemptOf(task) >= haltFrom;
}

export function splitTasks(bytes: Buffer): Task[] {
  const tasks: Task[] = [];
  for (let at = 0; at < bytes.length;) {
    const task = taskAt(bytes, at);
    if (task.end < at + HEADER) throw new RangeError('these are not the records of tasks');
    tasks.push(task);
    at = task.end;
  }
  return tasks;
}

/** The records of `tasks` in as few pieces as possible, without copying. */
export function joinTasks(tasks: readonly Task[]): Buffer[] {
  const pieces: Buffer[] = [];
  let first: Task | undefined;
  let end = 0;
  for (const task of tasks) {
    if (task.bytes !== first?.bytes || task.start !== end) {
      if (first) pieces.push(first.bytes.subarray(first.start, end));
      first = task;
    }
    end = task.end;
  }
  if (first) pieces.push(first.bytes.subarray(first.start, end));
  return pieces;
}
