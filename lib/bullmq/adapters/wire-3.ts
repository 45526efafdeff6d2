import { ByteWriter } from '../../codec/byte-writer.js';
import { getIndex, setIndex, viewOf } from '../../codec/integers.js';
import { encodeValue } from '../../codec/write-value.js';
import type { Batch } from '../../protocol/batch.js';
import { Results, ResultsWriter } from '../../protocol/results.js';
import {
  appendRange,
  eachTaskOf,
  type EncodedTask,
  endOf,
  lineOf,
  ROW_BYTES,
  setRow,
  startOf,
  type TaskRange,
} from '../../protocol/tasks.js';
import type { HostEvent } from '../wire.js';
import type { OlderEvent, WireAdapter } from './adapter.js';
import { readLayout, wire4, writeLayout } from './wire-4.js';

// Up to version 3, a task is its own length (u32), the attempt (u32), the index (u64) and its bytes. A record has its
// line (u64) before those, and its batch begins with the layout, as a task whose attempt is 0.
const TASK_HEADER = 16;
const LINE_BYTES = 8;
// A result is its own length (u32), the index (u64) and its bytes.
const RESULT_HEADER = 12;

/** Changes the bytes of a task or a result, for a version that encodes values in another way. */
export type Convert = (bytes: Buffer, index: number) => Buffer;

/** Version 3 moves tasks and results one by one, and knows no finished text. */
export const wire3: WireAdapter = {
  ...wire4,
  version: 3,
  openMark: '3',
  specField: 'spec3',
  encodeBatch: (batch) => encodeSingly(batch),
  decodeBatch,
  createReportEncoder: () => (number, events) =>
    encodeValue({ version: 3, number, events: events.map((event) => toVersion3(event)) }),
  readEvent(event) {
    if (event.type !== 'results') return event;
    const { results, pid } = event;
    const [view, range] = [viewOf(results), new ResultsWriter(new ByteWriter(results.length))];
    for (let at = 0; at < results.length;) {
      const end = at + view.getUint32(at, true);
      range.append(results, at + RESULT_HEADER, Math.max(end, at + RESULT_HEADER));
      at = Math.max(end, at + RESULT_HEADER);
    }
    return { type: 'completed', index: getIndex(view, 4), results: range.take().encode(), pid };
  },
};

export function encodeSingly({ ranges }: Batch, convert?: Convert): Buffer {
  const out = new ByteWriter(16 * 1024);
  const layout = writeLayout(ranges[0]!.block);
  const write = (
    { attempt, index }: Pick<EncodedTask, 'attempt' | 'index'>,
    bytes: Buffer,
    line?: number,
  ): void => {
    const at = out.claim(line === undefined ? TASK_HEADER : TASK_HEADER + LINE_BYTES);
    out.view.setUint32(at, out.end - at + bytes.length, true);
    out.view.setUint32(at + 4, attempt, true);
    setIndex(out.view, at + 8, index);
    if (line !== undefined) setIndex(out.view, at + TASK_HEADER, line);
    out.append(bytes);
  };
  if (layout) write({ attempt: 0, index: 0 }, Buffer.from(layout));
  for (const task of eachTaskOf(ranges)) {
    const bytes = task.block.bytes.subarray(startOf(task), endOf(task));
    write(task, convert?.(bytes, task.index) ?? bytes, layout ? lineOf(task) : undefined);
  }
  return out.written();
}

function decodeBatch(bytes: Buffer): Batch {
  const view = viewOf(bytes);
  const starts: number[] = [];
  for (let at = 0; at < bytes.length;) {
    starts.push(at);
    const length = view.getUint32(at, true);
    at += length;
    if (length < TASK_HEADER || at > bytes.length) throw new RangeError('these are not encoded tasks');
  }
  const endAt = (at: number): number => at + view.getUint32(at, true);
  const { file, layout } = readLayout(
    view.getUint32(4, true) === 0 ? bytes.toString('utf8', TASK_HEADER, endAt(starts.shift()!)) : '',
  );
  const lineAt = (at: number): number => (layout ? getIndex(view, at + TASK_HEADER) : 0);
  const rows = Buffer.alloc(ROW_BYTES * (starts.length + 1));
  const block = { bytes, rows, view: viewOf(rows), shift: 0, firstLine: lineAt(starts[0]!), file, layout };
  const ranges: TaskRange[] = [];
  starts.forEach((at, position) => {
    const row = ROW_BYTES * position;
    const start = at + TASK_HEADER + (layout ? LINE_BYTES : 0);
    setRow(block.view, row + ROW_BYTES, start, endAt(at), lineAt(at) - block.firstLine);
    const [attempt, index] = [view.getUint32(at + 4, true), getIndex(view, at + 8)];
    appendRange(ranges, { block, row, count: 1, index, position, attempt });
  });
  return { ranges, columns: '' };
}

export function toVersion3(event: HostEvent, convert?: Convert): OlderEvent {
  if (event.type !== 'completed') return event;
  const results = Results.decode(event.results);
  const out = new ByteWriter(results.size + RESULT_HEADER * results.count);
  for (let place = 0; place < results.count; place++) {
    const index = event.index + place;
    const own = results.bytes.subarray(results.startOf(place), results.startOf(place + 1));
    const bytes = convert?.(own, index) ?? own;
    const at = out.claim(RESULT_HEADER);
    out.view.setUint32(at, RESULT_HEADER + bytes.length, true);
    setIndex(out.view, at + 4, index);
    out.append(bytes);
  }
  return { type: 'results', results: out.written(), pid: event.pid };
}
