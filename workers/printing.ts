import { formatMarker, type OutputOwner } from '../lib/protocol/output-marker.js';
import { makeBlocking } from './node-internals.js';
import { isPlainNode } from './process.js';
import { taskOrigins } from './task-origin.js';

// Taken before any action can replace it.
const { writeSync } = process.getBuiltinModule('node:fs');

export const STREAMS = ['stdout', 'stderr'] as const;
const neverChanged = new Int32Array(new SharedArrayBuffer(4));

/**
 * Returns once all of `bytes` is out. A Node program that a task starts makes the descriptor non-blocking for all who
 * share it, so a full pipe can refuse a write at any time.
 */
export function writeAll(fd: number, bytes: Uint8Array): void {
  for (let sent = 0; sent < bytes.length;) {
    try {
      sent += writeSync(fd, bytes, sent);
    } catch (error) {
      // Any other error means that the action has closed it.
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') return;
      Atomics.wait(neverChanged, 0, 0, 1);
    }
  }
}

/** Node queues what a full pipe does not take. A crash would lose that, and the task's outcome would overtake it. */
export function printSynchronously(): void {
  STREAMS.forEach((name, i) => {
    makeBlocking(process[name]);
    if (!isPlainNode || process.platform === 'win32') return;
    const _write = (chunk: string | Uint8Array, encoding: BufferEncoding, done: () => void): void => {
      writeAll(1 + i, typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk);
      done();
    };
    Object.assign(process[name], { _write, _writev: null });
  });
}

let current: Omit<OutputOwner, 'stream'> | undefined;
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
    const owner = current!;
    const origin = taskOrigins?.getStore();
    // A timer can print while a later task runs.
    const index = origin?.actionId === owner.actionId ? origin.index : owner.index;
    const [before, after] = [
      { ...owner, index, stream: name },
      { ...owner, stream: 'stdout' as const },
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
