// This folder is the worker's side, and this file is its main script. `load/` finds the action and sets it up.
//
// - A *step* is one immediate, in which one task runs, and a *turn* is the steps of one round of the event loop.
// - A task's outcome is *staged* when it is encoded, and *committed* once the journal has it.

import { summarize } from '../lib/codec/summary.js';
import { encodeThrown } from '../lib/codec/thrown.js';
import { decodeBatch } from '../lib/protocol/batch.js';
import { type Command, type ConfigureCommand, type OpenCommand, scopeOf } from '../lib/protocol/messages.js';
import { BatchRunner } from './batch-runner.js';
import { Channel } from './channel.js';
import { enterEnvironment, forgetEnvironment, noteLaunch, setEnvironment } from './environment.js';
import { exitWhenFlushed, watchThreads } from './exit.js';
import { healthProblemIn } from './health.js';
import { watchDefinitions } from './load/find-defined.js';
import { ImportError, LoadError, StaleModuleError } from './load/load-error.js';
import { loadAction, type LoadedAction } from './load/loaded-action.js';
import { refuseRunsOnLoad } from './load/nesting.js';
import { markOutput, printSynchronously } from './printing.js';
import {
  awaitedResources,
  exitNow,
  ignoreSignals,
  imitateTerminal,
  prepareProcess,
  restoreUserOptions,
} from './process.js';
import { hasStrandedMapping, releaseShared } from './shared-mappings.js';
import { discardMessage, receivePiece, receiveShared } from './shared-value.js';
import { type TaskOrigin, taskOrigins } from './task-origin.js';

const channel = new Channel(handleCommand);
const { reports } = channel;
const actions = new Map<number, { action: LoadedAction; scopeId: number }>();
/** The ids of the open actions whose output is marked with its task, for `onOutput`. */
const markedActions = new Set<number>();
let settings: ConfigureCommand;
let batch: BatchRunner | undefined;
/** Whether a load or a teardown is under way, whose caller would learn of a crash. */
let isAwaited = false;
/** Whether something that an ended task left behind has thrown. The worker then starts no further task. */
let hasHadLateError = false;
/** Whether this worker has yet to load anything. While that is so, a replacement would fare no better with an action. */
let isNew = true;

prepareProcess();
printSynchronously();
watchThreads();
watchDefinitions();
refuseRunsOnLoad((actionId, reason) =>
  reports.send({ type: 'unusable', actionId, reason, thrown: undefined }),
);
process.on('uncaughtException', crash);

function handleCommand(command: Command, payload: Buffer): void {
  switch (command.type) {
    case 'configure':
      settings = command;
      restoreUserOptions(command.userOptions);
      channel.useJournal(command.journal);
      noteLaunch(command.userOptions.variables);
      for (const name of ['stdout', 'stderr'] as const) {
        const terminal = command.terminals[name];
        if (terminal) imitateTerminal(process[name], terminal);
      }
      return reports.send({ type: 'ready' });
    case 'ignoreSignals':
      return ignoreSignals(command.signals);
    case 'environment':
      return setEnvironment(command.scopeId, command.environment);
    case 'sharedPiece':
      return receivePiece(command, payload);
    case 'open':
      return void open(command, payload);
    case 'batch': {
      const opened = actions.get(command.actionId);
      if (!opened) throw new Error('fork-reactor sent tasks for an action that is not loaded');
      channel.beginBatch();
      const isFit = enter(command.actionId, opened.scopeId);
      markOutputOf(command.actionId);
      batch = new BatchRunner(
        command,
        decodeBatch(payload),
        opened.action,
        channel,
        settings,
        markedActions.has(command.actionId),
      );
      if (!isFit) batch.recycle('environment');
      return hasHadLateError ? batch.interrupt() : undefined;
    }
    case 'cancel':
      return batch?.cancel();
    case 'interrupt':
      return batch?.interrupt();
    case 'describe':
      return batch?.report({ type: 'waiting', resources: awaitedResources() });
    case 'close':
      return void close(command.actionId);
    case 'exit':
      return exitWhenFlushed(() => reports.send({ type: 'flushing' }));
  }
}

/** Puts an action's environment in force. Gives false if only a new worker would have the right one. */
function enter(actionId: number, scopeId: number): boolean {
  return enterEnvironment(scopeId, (folder) => {
    const message =
      `A worker cannot enter the working folder, ${folder}, so its tasks run in the folder that it was in before. ` +
      'Change to a folder that exists, or set "cwd".';
    reports.send({
      type: 'warned',
      actionId,
      warning: { cause: 'lost folder', message },
      mustRecycle: false,
    });
  });
}

function markOutputOf(actionId: number | undefined): void {
  markOutput(markedActions.has(actionId ?? 0) ? actionId : undefined);
}

async function open(command: OpenCommand, payload: Buffer): Promise<void> {
  const scopeId = scopeOf(command.actionId, command.mode);
  const readShared = receiveShared(command, payload);
  if (!readShared) return reports.send({ type: 'notMapped' });
  const wasNew = isNew;
  isNew = false;
  if ((!enter(command.actionId, scopeId) && !wasNew) || (command.sharedFile && hasStrandedMapping()))
    return reports.send({ type: 'notOpened', mustRecycle: true });
  isAwaited = true;
  reports.send({ type: 'opening' });
  if (command.marksOutput) markedActions.add(command.actionId);
  markOutputOf(command.actionId);
  try {
    const action = await loadAction(command, readShared, settings);
    actions.set(command.actionId, { action, scopeId });
    const { teardown, exportName, version, code } = action;
    reports.send({
      type: 'opened',
      answersClose: teardown !== undefined || command.marksOutput,
      exportName,
      version,
      code,
    });
  } catch (error) {
    const [reason, cause] =
      error instanceof LoadError ? [error.message, error.cause] : [summarize(error), error];
    const thrown = cause === undefined ? undefined : encodeThrown(cause);
    forgetEnvironment(command.actionId);
    releaseShared(command.actionId);
    const isUnhealthy = settings.recycleOnError !== false && healthProblemIn(cause) !== undefined;
    // A stale module, or a shortage in a used worker, likely comes from earlier work. A new worker gets another try.
    const isStale = error instanceof StaleModuleError || (isUnhealthy && !wasNew);
    if (!isStale) reports.send({ type: 'unusable', actionId: command.actionId, reason, thrown });
    reports.send({ type: 'notOpened', mustRecycle: isStale || isUnhealthy || error instanceof ImportError });
  }
  discardMessage(payload);
  isAwaited = false;
}

/** Answers only if there is something to wait for: a teardown, or marked output that may still be on its way. */
async function close(id: number): Promise<void> {
  const opened = actions.get(id);
  const teardown = opened?.action.teardown;
  if (teardown) enter(id, opened.scopeId);
  forgetEnvironment(id);
  actions.delete(id);
  markOutputOf(teardown && id);
  const wasMarked = markedActions.delete(id);
  // The last batch refers to its action, and would keep that action's `shared` in memory.
  batch = undefined;
  if (!teardown && !wasMarked) return releaseShared(id);
  isAwaited = true;
  try {
    await teardown?.();
    reports.send({ type: 'closed', thrown: undefined });
  } catch (error) {
    reports.send({ type: 'closed', thrown: encodeThrown(error) });
  }
  releaseShared(id);
  isAwaited = false;
}

function crash(error: unknown): void {
  // An action that has a handler of its own decides for itself.
  if (process.listenerCount('uncaughtException') > 1) return;
  const origin = taskOrigins?.getStore();
  if (origin && !batch?.isUnsettled(origin)) return warnOfLateError(origin, error);
  // With no task to carry it, the error would vanish, so it is printed as Node would.
  if (!isAwaited && !batch?.isTaskRunning) console.error(error);
  reports.discardStaged();
  reports.send({ type: 'crashed', thrown: encodeThrown(error), isOwn: origin !== undefined });
  exitNow(1);
}

/** For an uncaught error from a task that has its outcome already. The task that is running now is not to blame. */
function warnOfLateError({ actionId, index }: TaskOrigin, error: unknown): void {
  const { name, code } = Object(error) as { name?: unknown; code?: unknown };
  const warning = {
    cause: `late ${summarize(name)} ${summarize(code)}`,
    message:
      `Task ${index} had ended when something that it started failed: ${summarize(error)}\n` +
      'Its outcome stands, and its worker is replaced. Await all that a task starts.',
    thrown: encodeThrown(error),
  };
  hasHadLateError = true;
  batch?.interrupt();
  const report = { type: 'warned', actionId, warning, mustRecycle: true } as const;
  if (batch) batch.report(report);
  else reports.send(report);
}
