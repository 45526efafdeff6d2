import { ByteWriter } from './byte-writer.js';
import { viewOf } from './integers.js';
import { TASK_HEADER, type Task, taskAt, writeTask } from './tasks.js';

/**
 * Tasks that follow one another in their job, and whose records lie back to back in `bytes`.
 * They wait in this form, since an object for each would have to be walked and garbage-collected.
 */
export interface Span<Notes = unknown> {
  readonly bytes: Buffer;
  readonly view: DataView;
  start: number;
  end: number;
  count: number;
  /** The place of the first among the tasks of its job. */
  position: number;
  /** Whatever the sender wants to see again with each of them. */
  readonly notes: Notes;
}

/** A single task. It can be submitted again, as a span of one. */
export interface Ticket<Notes = unknown> extends Task, Readonly<Span<Notes>> {}

export function copyOf<Notes>({ bytes, view, start, end, count, position, notes }: Span<Notes>): Span<Notes> {
  return { bytes, view, start, end, count, position, notes };
}

export function firstOf<Notes>({ bytes, view, start, position, notes }: Span<Notes>): Ticket<Notes> {
  const { index, end } = taskAt(bytes, view, start);
  return { bytes, view, start, end, count: 1, position, notes, index };
}

/** Takes tasks from the front of `span` while both limits allow, which may be none. */
export function splitOff<Notes>(span: Span<Notes>, maxCount: number, maxBytes: number): Span<Notes> {
  const front = copyOf(span);
  if (span.count > maxCount || span.end - span.start > maxBytes) {
    const { view, start } = span;
    let [count, end] = [0, start];
    for (; count < maxCount; count++) {
      const next = end + view.getUint32(end, true);
      if (next - start > maxBytes) break;
      end = next;
    }
    front.count = count;
    front.end = end;
  }
  span.start = front.end;
  span.count -= front.count;
  span.position += front.count;
  return front;
}

export function* ticketsOf<Notes>(spans: readonly Span<Notes>[]): Generator<Ticket<Notes>> {
  for (const rest of spans.map(copyOf)) while (rest.count > 0) yield firstOf(splitOff(rest, 1, Infinity));
}

/** What is sent for `spans`, without copying. */
export function recordsOf(spans: readonly Span[]): Buffer[] {
  return spans.map(({ bytes, start, end }) => bytes.subarray(start, end));
}

/** The reverse, for the records of a whole job. */
export function spanOf(bytes: Buffer): Span<undefined> {
  const view = viewOf(bytes);
  let count = 0;
  for (let at = 0; at < bytes.length; count++) {
    const length = view.getUint32(at, true);
    at += length;
    if (length < TASK_HEADER || at > bytes.length) throw new RangeError('these are not the records of tasks');
  }
  return { bytes, view, start: 0, end: bytes.length, count, position: 0, notes: undefined };
}

/** A job's only task, in memory of its own. */
export function loneTask(value: unknown): Span<undefined> {
  const out = new ByteWriter(128);
  writeTask(out, 0, value);
  const { bytes, view, start, end } = out;
  return { bytes, view, start, end, count: 1, position: 0, notes: undefined };
}
