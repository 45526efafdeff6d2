import type { Socket } from 'node:net';
import { type ReportListener, ReportReader } from '../protocol/report-reader.js';
import { afterPoll, systemClock } from '../support/clock.js';
import type { JournalFile } from './journal-file.js';
import { readRest } from './output.js';
import type { Outputs } from './outputs.js';

/** How long a frame may stand half sent before the worker counts as stuck. */
const FRAME_STALL_MS = 1000;

export interface FeedListener extends ReportListener {
  /** The listener has now heard all the entries that arrived together. */
  caughtUp(): void;
  /** The socket has carried something that is no report, so the listener hears nothing more from it. */
  broke(): void;
}

/** Passes a worker's entries, from its socket and its journal, to a listener. Each comes after the output that preceded it. */
export class ReportFeed {
  readonly #reader: ReportReader;
  #fault: unknown;
  #hasExited = false;

  constructor(
    private readonly socket: Socket,
    private readonly journal: JournalFile | undefined,
    private readonly outputs: Outputs,
    private readonly listener: FeedListener,
  ) {
    this.#reader = new ReportReader(listener);
    socket.on('data', (chunk: Buffer) => {
      outputs.setAwaited(true);
      this.#readAfterOutput(() => {
        outputs.setAwaited(false);
        this.#reader.frames.push(chunk);
      });
    });
  }

  /** Calls back once all that the worker has reported by now has been given, and never if it exits first. */
  catchUp(done: () => void): void {
    // The journal can be read only once the frame before it has arrived, which the first round may have to wait for.
    this.#readRound(() => this.#readRound(done));
  }

  /** Call it once the worker has exited, and `finish` after that. */
  drain(): Promise<void> {
    this.#hasExited = true;
    return readRest(this.socket);
  }

  /** Gives the last entries, which are only in the journal. Resolves to what broke the feed, if anything did. */
  async finish(): Promise<unknown> {
    await new Promise<void>(afterPoll);
    // After stray bytes on the socket, the journal is still good.
    const { journal } = this;
    const fault = this.#fault;
    this.#fault = undefined;
    if (journal) this.#read(() => this.#reader.readJournal(journal.read()));
    return fault ?? this.#fault;
  }

  /** A task's output is written before its outcome, but to another descriptor. One more turn of the event loop reads it first. */
  #readAfterOutput(read: () => void): void {
    afterPoll(() => this.#read(read));
  }

  #read(read: () => void): void {
    try {
      if (this.#fault === undefined) read();
    } catch (error) {
      this.#fault = error;
      this.listener.broke();
    }
    this.listener.caughtUp();
  }

  /** Reads the journal, then the socket, and then the rest of a frame that has begun. */
  #readRound(done: () => void): void {
    if (this.#hasExited) return;
    const journal = this.journal?.read();
    if (journal) this.#readAfterOutput(() => this.#hasExited || this.#reader.readJournal(journal));
    const { frames } = this.#reader;
    let awaited: number | undefined;
    let progress = { bytes: -1, at: 0 };
    // One turn of the event loop reads the socket, and `#readAfterOutput` holds that back for another.
    const checkSoon = (): void => afterPoll(() => afterPoll(check));
    const check = (): void => {
      if (this.#hasExited) return;
      const now = systemClock.now();
      const bytes = this.socket.bytesRead;
      if (bytes > progress.bytes) progress = { bytes, at: now };
      awaited ??= frames.count;
      if (!frames.isMidFrame || frames.count > awaited || now - progress.at > FRAME_STALL_MS) done();
      else systemClock.after(1, checkSoon);
    };
    checkSoon();
  }
}
