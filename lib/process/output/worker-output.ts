import type { Socket } from 'node:net';
import type { Command, Report } from '../../protocol/messages.js';
import type { ProcessListener } from '../process.js';
import { TRACE_HEADING } from '../timeout-trace.js';
import { OutputForwarder } from './forwarder.js';

/** A worker's stdout and stderr. They follow its commands and reports, so that output stays in step with outcomes. */
export class WorkerOutput {
  readonly stderr: OutputForwarder;
  readonly #both: OutputForwarder[];
  /** The ids of the open actions whose output goes to `onOutput`. */
  readonly #markedActions = new Set<number>();
  #goesFirst = false;

  constructor(
    stdout: Socket,
    stderr: Socket,
    private readonly listener: Pick<ProcessListener, 'printed'>,
  ) {
    this.stderr = new OutputForwarder(stderr, 'stderr');
    this.#both = [new OutputForwarder(stdout, 'stdout'), this.stderr];
  }

  commanded(command: Command): void {
    if (command.type === 'open' && command.marksOutput) {
      this.#markedActions.add(command.actionId);
      this.#goesFirst = command.outputGoesFirst;
      for (const output of this.#both)
        output.divertMarked((text, owner) => this.listener.printed(text, owner));
    }
    // Output that a slow reader has held up must arrive while its action is still known.
    if (command.type === 'close' && this.#markedActions.delete(command.actionId)) this.#setUrgent(true);
  }

  reported({ type }: Report): void {
    // After a batch, no task is in the middle of a line.
    if (type === 'ended') for (const output of this.#both) output.flush();
    if (type === 'closed') this.#setUrgent(false);
  }

  /** Says whether reports are waiting for the output before them. With `outputGoesFirst`, that is read even for a slow reader. */
  setAwaited(isAwaited: boolean): void {
    if (this.#goesFirst) this.#setUrgent(isAwaited);
  }

  /** Reads the rest, once the worker has exited. Gives the stack that it was made to print, if any. */
  async close(): Promise<string> {
    const [, trace] = await Promise.all([this.#both[0]!.close(), this.stderr.close(TRACE_HEADING)]);
    return trace;
  }

  #setUrgent(isUrgent: boolean): void {
    for (const output of this.#both) output.setUrgent(isUrgent);
  }
}
