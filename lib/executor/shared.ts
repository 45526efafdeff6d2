import { lossWarning } from '../codec/loss.js';
import { summarize } from '../codec/summary.js';
import { encodeValue } from '../codec/write-value.js';
import type { Warn } from '../protocol/messages.js';

/** Captures `shared`, or throws a `TypeError`. */
export function encodeShared(shared: unknown, warn: Warn): Buffer {
  try {
    return encodeValue(shared, (loss) => warn(lossWarning('"shared"', loss)));
  } catch (cause) {
    const remedy = "What cannot travel can be built in the `setup` of the action's module.";
    const reason = summarize(cause instanceof Error ? cause.message : cause).replace(/\.?$/, '.');
    throw new TypeError(`"shared" cannot be cloned: ${reason} ${remedy}`, { cause });
  }
}
