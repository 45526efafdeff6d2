import { orUndefined } from '../codec/or-undefined.js';
import { WORKER_FILE } from '../protocol/definition.js';
import { systemClock } from '../support/clock.js';

/** With `--trace-sigint`, Node prints its stack on SIGINT and ends, even inside a loop or a regular expression. */
export const CAN_TRACE_SIGINT =
  process.platform !== 'win32' && !process.versions.bun && !process.versions.deno;

export const TRACE_HEADING = 'KEYBOARD_INTERRUPT: Script execution was interrupted by `SIGINT`';

/** How long a worker has to say that it is waiting, and then to print its stack. */
const ANSWER_MS = 70;
const PRINT_MS = 110;

/**
 * Follows a `describe` command. A worker that does not answer is busy, so it is made to print its stack.
 * Gives a function that calls the rest off.
 */
export function traceIfSilent(pid: number, beforeSignal: () => void, kill: () => void): () => void {
  let cancel = systemClock.after(ANSWER_MS, () => {
    if (!CAN_TRACE_SIGINT) return kill();
    beforeSignal();
    orUndefined(() => process.kill(pid, 'SIGINT'));
    // It counts from the signal, or a parent that was blocked would signal and kill in one go.
    cancel = systemClock.after(PRINT_MS, kill);
  });
  return () => cancel();
}

/** The frames of a printed stack, down to where the worker called the action. */
export function stackIn(trace: string): string[] {
  const frames = [...trace.matchAll(/^ {4}at (.+)/gm)].map(([, frame = '']) =>
    // A plain function's text has no file here.
    frame.replace(/^\[eval\] \(:(\d+):\d+\)/, 'line $1, in the action'),
  );
  const ours = frames.findIndex((frame) => frame.includes(WORKER_FILE) || frame.includes('[stdin]'));
  return ours > 0 ? frames.slice(0, ours) : frames;
}
