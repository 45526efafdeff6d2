import type { ByteWriter } from '../codec/byte-writer.js';
import type { OnLoss } from '../codec/loss.js';
import { writeValue } from '../codec/write-value.js';
import type { Context } from './context.js';
import type { Layout } from './formats.js';
import type { Unclonable, Warning } from './messages.js';
import type { Sums } from './results.js';
import { type EncodedTask, type TaskRange, valueOf } from './tasks.js';

/** Turns a task's bytes into its value. If it throws, `subject` is what the error calls unreadable. */
export interface Decoder {
  readonly subject: Unclonable;
  /** The rest of `range` will be asked for next. */
  decode(task: EncodedTask, range: TaskRange): unknown;
}

/** Appends a result, and gives its sums if that is finished text. If it throws, `subject` is what the error blames. */
export interface Encoder {
  readonly subject: Unclonable;
  encode(out: ByteWriter, result: unknown, task: EncodedTask, onLoss: OnLoss): Sums | undefined;
}

export const VALUE_DECODER: Decoder = { subject: 'task', decode: valueOf };

export const VALUE_ENCODER: Encoder = {
  subject: 'result',
  encode: (out, result, _task, onLoss) => void writeValue(out, result, onLoss),
};

/** An action as whoever runs its tasks needs it: a worker, or an `InProcessPool`. */
export interface Callable {
  readonly call: (task: unknown, context: Context) => unknown;
  readonly shared?: unknown;
  /** What its module's `setup` returned. */
  readonly state?: unknown;
  /** Gives one more warning about the result that has just been returned, until none is left. */
  readonly takeWarning?: (() => Warning | undefined) | undefined;
  /** For records with this layout, and a batch with these columns. Without them, tasks and results are encoded values. */
  readonly decoderFor?: (layout: Layout) => Decoder;
  readonly encoderFor?: (columns: string) => Encoder;
  /** For `mirrored`. It is called once for each attempt, just before the action. */
  readonly outputPathOf?: (path: string, task: EncodedTask) => string;
  /** For `reduce`. `initial` is encoded. */
  readonly fold?: {
    add: (total: unknown, result: unknown) => unknown;
    initial: Buffer;
    spansRanges?: boolean | undefined;
  };
  /** Adds a task to the hash that a checkpoint keeps, if the parent leaves that to workers. */
  readonly hashTask?: ((sums: Sums, task: EncodedTask) => void) | undefined;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && typeof (value as { then?: unknown } | null)?.then === 'function';
}
