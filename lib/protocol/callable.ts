import type { ByteWriter } from '../codec/byte-writer.js';
import type { Context } from './context.js';
import type { Warning } from './messages.js';
import type { EncodedTask } from './tasks.js';

/** An action as whoever runs its tasks needs it: a worker, or an `InProcessPool`. */
export interface Callable {
  readonly call: (task: unknown, context: Context) => unknown;
  readonly shared?: unknown;
  /** What its module's `setup` returned. */
  readonly state?: unknown;
  /** Gives one more reason to doubt the result that has just been returned, until none is left. */
  readonly takeDoubt?: (() => Warning | undefined) | undefined;
  /** For a task that is a record of a file. It throws if that is malformed. */
  readonly readRecord?: (task: EncodedTask) => unknown;
  /** For `write`: appends a result as bytes of the output file, and not as a value. It throws if the format cannot hold it. */
  readonly writeOutput?: (out: ByteWriter, result: unknown) => void;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && typeof (value as { then?: unknown } | null)?.then === 'function';
}
