import { makeBlocking } from './node-internals.js';
import { isPlainNode } from './process.js';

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
