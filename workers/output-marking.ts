import { formatMarker, type Printer } from '../lib/protocol/output-marker.js';
import { STREAMS, writeAll } from './printing.js';
import { taskOrigins } from './task-origin.js';

let current: Omit<Printer, 'stream'> | undefined;
let restore: (() => void)[] = [];

/** Tells the parent which action and task the following output belongs to. Without an action, it is printed as usual. */
export function markOutput(actionId: number | undefined, index?: number): void {
  if (actionId === current?.actionId && index === current?.index) return;
  if (!current) restore = STREAMS.map(divert);
  current = actionId === undefined ? undefined : { actionId, index };
  if (!current) for (const each of restore) each();
  STREAMS.forEach((stream, i) =>
    writeAll(1 + i, Buffer.from(formatMarker(current && { ...current, stream }))),
  );
}

/** Both streams go through one pipe, so that their order is kept. Gives the function that undoes it. */
function divert(name: (typeof STREAMS)[number]): () => void {
  const stream = process[name];
  const { _write, _writev, isTTY } = stream;
  const write = (chunk: string | Uint8Array, encoding: BufferEncoding, done: () => void): void => {
    const printer = current!;
    const origin = taskOrigins?.getStore();
    // A timer can print while a later task runs.
    const index = origin?.actionId === printer.actionId ? origin.index : printer.index;
    const [before, after] = [
      { ...printer, index, stream: name },
      { ...printer, stream: 'stdout' as const },
    ].map((each) => Buffer.from(formatMarker(each)));
    writeAll(
      1,
      Buffer.concat([before!, typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk, after!]),
    );
    done();
  };
  Object.assign(stream, { _write: write, _writev: null, isTTY: undefined });
  return () => void Object.assign(stream, { _write, _writev, isTTY });
}
