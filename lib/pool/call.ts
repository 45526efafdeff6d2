import { onAbort } from '../abort.js';
import type { CallSite } from '../call-site.js';
import { readValue } from '../protocol/read-value.js';
import { loneTask, type Span } from '../protocol/span.js';
import type { Failure } from './executor.js';
import { Job } from './job.js';
import { type CallOptions, DEFAULT_TIMEOUT_MS } from './options.js';
import { Quota } from './quota.js';
import type { Scope } from './scope.js';
import { toTaskError, unclonable } from './task-error.js';
import type { Team } from './team.js';

const UNBOUNDED = new Quota(Infinity);

/** Runs one task as a job of its own. */
export function call(
  team: Team,
  scope: Scope,
  value: unknown,
  options: CallOptions,
  site: CallSite,
): Promise<unknown> {
  const { signal, timeoutMs = DEFAULT_TIMEOUT_MS, priority } = options;
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const end = (settle: (outcome: unknown) => void, outcome: unknown): void => {
      settle(outcome);
      stopListening?.();
      team.dispatcher.cancel(job);
    };
    const errorOf = (failure: Failure): Error => site.stamp(toTaskError(failure, 0, value, 1));
    let task: Span;
    try {
      task = loneTask(value);
    } catch (error) {
      throw errorOf(unclonable('task', error));
    }

    const job = new Job(
      scope,
      { timeoutMs, haltFrom: Infinity, quota: UNBOUNDED },
      {
        succeeded(_task, bytes, start, _end, pid) {
          try {
            end(resolve, readValue(bytes, start));
          } catch (error) {
            end(reject, errorOf(unclonable('result', error, pid)));
          }
        },
        failed: (_task, failure) => end(reject, errorOf(failure)),
        broke: (error) => end(reject, site.stamp(error)),
        notified: () => undefined,
        progressed: () => undefined,
      },
      priority,
    );
    team.accept(job);
    const stopListening = signal && onAbort(signal, () => end(reject, signal.reason));
    team.dispatcher.submit(job, [task]);
    // Only now, while the worker is waking up: it takes a tenth of the whole call.
    site.capture();
  });
}
