import { encodeThrown, summarize } from '../lib/codec/thrown.js';
import type { Command, ConfigureCommand, OpenCommand } from '../lib/protocol/messages.js';
import { BatchRunner } from './batch-runner.js';
import { Channel } from './channel.js';
import { LoadError } from './load/load-error.js';
import { loadAction, type LoadedAction } from './load/loaded-action.js';
import { refuseRunsOnLoad } from './load/nesting.js';
import { exitNow, flushAndExit, prepareProcess } from './process.js';

const channel = new Channel(obey);
const { reports } = channel;
const actions = new Map<number, LoadedAction>();
let settings: ConfigureCommand;
let batch: BatchRunner | undefined;
/** Whether a load or a teardown is under way, whose caller would learn of a crash. */
let isAwaited = false;

prepareProcess();
refuseRunsOnLoad((actionId, reason) =>
  reports.send({ type: 'unusable', actionId, reason, thrown: undefined }),
);
process.on('uncaughtException', crash);

function obey(command: Command, payload: Buffer): void {
  switch (command.type) {
    case 'configure':
      settings = command;
      if (command.scratch) channel.useScratchFile(command.scratch);
      if (command.cwd !== undefined) process.chdir(command.cwd);
      return reports.send({ type: 'ready' });
    case 'open':
      return void open(command, payload);
    case 'batch': {
      const action = actions.get(command.actionId);
      if (!action) throw new Error('fork-reactor sent tasks for an action that is not loaded');
      channel.beginBatch();
      batch = new BatchRunner(command, payload, action, channel, settings);
      return;
    }
    case 'cancel':
      return batch?.cancel();
    case 'close':
      return void close(command.actionId);
    case 'exit':
      return void flushAndExit();
  }
}

async function open(command: OpenCommand, payload: Buffer): Promise<void> {
  isAwaited = true;
  reports.send({ type: 'opening' });
  try {
    const action = await loadAction(command, payload, settings.typescript);
    actions.set(command.actionId, action);
    reports.send({ type: 'opened', hasTeardown: action.teardown !== undefined });
  } catch (error) {
    const [reason, cause] =
      error instanceof LoadError ? [error.message, error.cause] : [summarize(error), error];
    const thrown = cause === undefined ? undefined : encodeThrown(cause);
    reports.send({ type: 'unusable', actionId: command.actionId, reason, thrown });
    reports.send({ type: 'notOpened' });
  }
  isAwaited = false;
}

/** Answers only if there is a teardown to wait for. */
async function close(id: number): Promise<void> {
  const teardown = actions.get(id)?.teardown;
  actions.delete(id);
  // It would keep `shared` alive.
  batch = undefined;
  if (!teardown) return;
  isAwaited = true;
  try {
    await teardown();
    reports.send({ type: 'closed', thrown: undefined });
  } catch (error) {
    reports.send({ type: 'closed', thrown: encodeThrown(error) });
  }
  isAwaited = false;
}

function crash(error: unknown): void {
  // An action that has a handler of its own decides for itself.
  if (process.listenerCount('uncaughtException') > 1) return;
  // With no task to carry it, the error would vanish, so it is printed as Node would.
  if (!isAwaited && !batch?.isTaskRunning) console.error(error);
  reports.discardStaged();
  reports.send({ type: 'crashed', thrown: encodeThrown(error) });
  exitNow(1);
}
