import { ByteWriter } from '../codec/byte-writer.js';
import { getIndex, setIndex, viewOf } from '../codec/integers.js';
import type { OnLoss } from '../codec/loss.js';
import { readValue } from '../codec/read-value.js';
import { writeValue } from '../codec/write-value.js';
import type { Layout } from './formats.js';

/** An encoded task is its own length (u32), the attempt (u32), the index (u64) and the value. */
export const TASK_HEADER = 16;

/**
 * Tasks that follow one another in their run, and lie back to back in `bytes`, from `start` to `end`.
 * They wait in this form, since an object for each would have to be walked and garbage-collected.
 */
export interface EncodedTasks {
  readonly bytes: Buffer;
  readonly view: DataView;
  start: number;
  end: number;
  count: number;
  /** The place of the first among the tasks of its run. It differs from the index only with `only`. */
  position: number;
  /** If they are records of a file: the entry that says how to parse them, from `encodeLayout`. */
  readonly layout: Buffer | undefined;
}

/** A single encoded task. It is also a row of one, so it can be submitted again as it is. */
export interface EncodedTask extends Readonly<EncodedTasks> {
  readonly index: number;
}

/** Encodes a first attempt. It then lies between `out.start` and `out.end`. */
export function writeTask(out: ByteWriter, index: number, value: unknown, onLoss?: OnLoss): void {
  out.start = out.end;
  out.claim(TASK_HEADER);
  writeValue(out, value, onLoss);
  const { view, start } = out;
  view.setUint32(start, out.length, true);
  view.setUint32(start + 4, 1, true);
  setIndex(view, start + 8, index);
}

/** The only task of a single call, in memory of its own. */
export function encodeLoneTask(value: unknown, onLoss?: OnLoss): EncodedTask {
  const out = new ByteWriter(128);
  writeTask(out, 0, value, onLoss);
  return taskAt(out.bytes, out.view, out.start, 0);
}

/** A batch of records begins with this entry. It looks like a task whose attempt is 0, and holds JSON. */
export function encodeLayout(layout: Layout): Buffer {
  const entry = Buffer.concat([Buffer.alloc(TASK_HEADER), Buffer.from(JSON.stringify(layout))]);
  entry.writeUInt32LE(entry.length);
  return entry;
}

/** The entry that a batch begins with, if its tasks are records. They follow it. */
export function layoutIn(batch: Buffer): Buffer | undefined {
  const hasLayout = batch.length > TASK_HEADER && batch.readUInt32LE(4) === 0;
  return hasLayout ? Buffer.from(batch.subarray(0, batch.readUInt32LE(0))) : undefined;
}

export function taskAt(
  bytes: Buffer,
  view: DataView,
  start: number,
  position: number,
  layout?: Buffer,
): EncodedTask {
  const end = start + view.getUint32(start, true);
  return { bytes, view, start, end, count: 1, position, layout, index: getIndex(view, start + 8) };
}

export function valueOf(task: EncodedTask): unknown {
  return readValue(task.bytes, task.start + TASK_HEADER);
}

/** A task that could not be encoded has no bytes, and can only fail. */
export function isUnclonable(task: EncodedTask): boolean {
  return task.end === 0;
}

export function attemptOf(task: EncodedTask): number {
  return task.view.getUint32(task.start + 4, true);
}

export function countAttempt(task: EncodedTask): void {
  task.view.setUint32(task.start + 4, attemptOf(task) + 1, true);
}

/** Whether a failure of this kind is the task's last, in a run that stops on errors. */
export function stopsRun(task: EncodedTask, kind: string, stopAtAttempt: number): boolean {
  return kind === 'unclonable' ? stopAtAttempt !== Infinity : attemptOf(task) >= stopAtAttempt;
}

export function copyOf({ bytes, view, start, end, count, position, layout }: EncodedTasks): EncodedTasks {
  return { bytes, view, start, end, count, position, layout };
}

export function firstOf({ bytes, view, start, position, layout }: EncodedTasks): EncodedTask {
  return taskAt(bytes, view, start, position, layout);
}

/** Takes from the front of `tasks` while both limits allow, which may be none. */
export function splitOff(tasks: EncodedTasks, maxCount: number, maxBytes: number): EncodedTasks {
  const front = copyOf(tasks);
  if (tasks.count > maxCount || tasks.end - tasks.start > maxBytes) {
    const { view, start } = tasks;
    let [count, end] = [0, start];
    for (; count < maxCount; count++) {
      const next = end + view.getUint32(end, true);
      if (next - start > maxBytes) break;
      end = next;
    }
    front.count = count;
    front.end = end;
  }
  tasks.start = front.end;
  tasks.count -= front.count;
  tasks.position += front.count;
  return front;
}

export function* eachTaskOf(groups: readonly EncodedTasks[]): Generator<EncodedTask> {
  for (const { bytes, view, start, count, position, layout } of groups.map(copyOf)) {
    for (let i = 0, at = start; i < count; i++) {
      const task = taskAt(bytes, view, at, position + i, layout);
      at = task.end;
      yield task;
    }
  }
}

/** What is sent for these tasks, without copying. They must have the same layout. */
export function bytesOf(groups: readonly EncodedTasks[]): Buffer[] {
  const pieces = groups.map(({ bytes, start, end }) => bytes.subarray(start, end));
  const layout = groups[0]?.layout;
  return layout ? [layout, ...pieces] : pieces;
}

/** The reverse of `bytesOf`. Positions count from 0. */
export function parseTasks(bytes: Buffer): EncodedTasks {
  const view = viewOf(bytes);
  const layout = layoutIn(bytes);
  const start = layout?.length ?? 0;
  let count = 0;
  for (let at = start; at < bytes.length; count++) {
    const length = view.getUint32(at, true);
    at += length;
    if (length < TASK_HEADER || at > bytes.length) throw new RangeError('these are not encoded tasks');
  }
  return { bytes, view, start, end: bytes.length, count, position: 0, layout };
}
