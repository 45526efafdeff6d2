import { decodeThrown, stackOf } from '../codec/thrown.js';
import type { Warn } from '../protocol/messages.js';

/** Gives a function that emits a `ForkReactorWarning` once for each cause. A run has one, and so has a pool for its calls. */
export function createWarn(runName?: string): Warn {
  const causes = new Set<string>();
  return ({ cause, message, thrown }) => {
    // One without a message is a report to a run, which a host may be left with after that has ended.
    if (!message || causes.has(cause)) return;
    causes.add(cause);
    const error = thrown && decodeThrown(thrown);
    const warning = new Error(
      runName === undefined ? message : `In the run ${JSON.stringify(runName)}: ${message}`,
      thrown && { cause: error },
    );
    // Node prints `detail` below the message.
    process.emitWarning(Object.assign(warning, { name: 'ForkReactorWarning', detail: stackOf(error) }));
  };
}
