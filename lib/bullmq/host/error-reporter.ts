import { summarize } from '../../codec/summary.js';
import { createWarn } from '../../executor/warnings.js';
import { systemClock } from '../../support/clock.js';

/** An error that lasts is met several times a second. It is told again only after it has been absent this long. */
const QUIET_MS = 10_000;

function warn(message: string): void {
  createWarn()({ cause: message, message });
}

/** Gives a function that passes a host's errors on to `onError`, once for as long as each lasts. It never throws. */
export function createErrorReporter(
  onError: (error: Error) => unknown = ({ message }) => warn(message),
): (error: Error) => void {
  const lastSeen = new Map<string, number>();
  return (error) => {
    const now = systemClock.now();
    for (const [message, at] of lastSeen) if (now - at > QUIET_MS) lastSeen.delete(message);
    const isNew = !lastSeen.has(error.message);
    lastSeen.set(error.message, now);
    if (!isNew) return;
    new Promise((resolve) => resolve(onError(error))).catch((thrown: unknown) =>
      warn(`"onError" failed with ${summarize(thrown)}. It was given: ${error.message}`),
    );
  };
}
