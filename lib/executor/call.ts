import { lossWarning } from '../codec/loss.js';
import { readValue } from '../codec/read-value.js';
import type { Warn } from '../protocol/messages.js';
import { type EncodedTask, encodeLoneTask } from '../protocol/tasks.js';
import type { CallSite } from '../support/call-site.js';
import { onAbort } from '../support/listeners.js';
import type { Failure, OutcomeListener, TaskLimits } from './executor.js';
import { type CallOptions, DEFAULT_TIMEOUT_MS } from './options.js';
import { Quota } from './quota.js';
import { toTaskError, unclonable } from './task-error.js';

const UNBOUNDED = new Quota(Infinity);

/** Hands a call's task to an executor, and gives the function that cancels it. It calls no listener before it returns. */
export type SubmitCall = (task: EncodedTask, limits: TaskLimits, listener: OutcomeListener) => () => void;

/** Runs one task outside any run, and gives its result. The caller has to `capture` the site before it returns. */
export function call(
  submit: SubmitCall,
  value: unknown,
  options: CallOptions,
  site: CallSite,
  warn: Warn,
): Promise<unknown> {
  const { signal, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    let hasEnded = false;
    const end = (settle: (outcome: unknown) => void, outcome: unknown): void => {
      settle(outcome);
      stopListening?.();
      hasEnded = true;
    };
    const giveUp = (reason: unknown): void => {
      end(reject, reason);
      cancel();
    };
    const errorOf = (failure: Failure): Error => site.stamp(toTaskError(failure, 0, value, 1));
    let task: EncodedTask;
    try {
      task = encodeLoneTask(value, (loss) => warn(lossWarning('The task of a call', loss)));
    } catch (error) {
      throw errorOf(unclonable('task', error));
    }

    const cancel = submit(
      task,
      { timeoutMs, stopAtAttempt: Infinity, quota: UNBOUNDED },
      {
        completed(_task, { bytes, start }, pid) {
          try {
            end(resolve, readValue(bytes, start));
          } catch (error) {
            end(reject, errorOf(unclonable('result', error, pid)));
          }
        },
        failed: (_task, failure) => end(reject, errorOf(failure)),
        cannotContinue: (error) => giveUp(site.stamp(error)),
        notified: () => undefined,
        // The call is withdrawn only now. At its outcome the worker's batch has yet to end, and would be told to stop.
        progressed: () => void (hasEnded && cancel()),
      },
    );
    const stopListening = signal && onAbort(signal, () => giveUp(signal.reason));
  });
}
