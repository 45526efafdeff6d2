import { AsyncLocalStorage } from 'node:async_hooks';
import { NESTING_CHECK } from '../../lib/protocol/definition.js';
import type { OpenCommand } from '../../lib/protocol/messages.js';
import { isCaller } from './find-defined.js';

const REASON =
  'its module starts a run when it is loaded, so every worker would fork more workers without end. ' +
  'Move the action to a module of its own, or guard the run with `if (!isWorker)`. ' +
  'If the program is bundled, all its modules are one file, and only that guard helps.';

const origin = new AsyncLocalStorage<number>();
let loadingActionId: number | undefined;
/** Bun's async context does not reach into an import. So there, a worker that has loaded the calling script refuses every run. */
let unfollowedActionId: number | undefined;

/** Makes runs that a module starts of its own accord fail, and tells `refuse` even if it catches that. */
export function refuseRunsOnLoad(refuse: (actionId: number, reason: string) => void): void {
  const value = (): void => {
    const actionId = origin.getStore() ?? loadingActionId ?? unfollowedActionId;
    if (actionId === undefined) return;
    refuse(actionId, REASON);
    throw new Error(`The action cannot be used: ${REASON}`);
  };
  Object.defineProperty(globalThis, NESTING_CHECK, { value });
}

/** Calls `load`, and makes any run fail that the module starts by being loaded. */
export async function watchForRuns<T>(
  command: OpenCommand,
  module: string,
  load: () => Promise<T>,
): Promise<T> {
  // A script can start its run long after it has loaded. Following it that far slows down every
  // promise, so it is only done for a module that is known to have started this run.
  loadingActionId = command.actionId;
  if (process.versions.bun && isCaller(command, module)) unfollowedActionId = command.actionId;
  try {
    return await (isCaller(command, module) ? origin.run(command.actionId, load) : load());
  } finally {
    loadingActionId = undefined;
  }
}
