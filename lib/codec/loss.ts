import { inspect } from 'node:util';

/** A part of a value travels, but not whole. */
export interface CloneLoss {
  readonly className: string;
  readonly path: string;
  /** What it arrives without. */
  readonly lacks: string;
  readonly remedy: string;
}

export type OnLoss = (loss: CloneLoss) => void;

/** A step into a value: a key, an index, or the key of a `Map`. */
export type PathStep = string | number | { mapKey: unknown };

const MAX_SHOWN_STEPS = 24;

/** Such as `rows[1].render`. */
export function formatPath(steps: readonly PathStep[]): string {
  const show = (value: unknown): string => inspect(value, { depth: -1, maxStringLength: 40 });
  const text = steps.slice(-MAX_SHOWN_STEPS).map((step) => {
    if (typeof step === 'object') return `.get(${show(step.mapKey)})`;
    return typeof step === 'string' && /^[a-z_$][\w$]*$/i.test(step) ? `.${step}` : `[${show(step)}]`;
  });
  return (steps.length > MAX_SHOWN_STEPS ? '…' : '') + text.join('').replace(/^\./, '');
}

/** `subject` is what holds the value, such as "Task 3". A run warns once for each `cause`. */
export function lossWarning(subject: string, loss: CloneLoss): { cause: string; message: string } {
  const { className, path, lacks, remedy } = loss;
  const what = path ? `the ${className} at ${path}` : `the ${className}`;
  return {
    cause: `${className} ${lacks}`,
    message: `${subject}: ${what} arrives without ${lacks}. ${remedy}`,
  };
}
