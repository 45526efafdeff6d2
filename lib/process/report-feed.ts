import type { Socket } from 'node:net';
import { FrameReader } from '../protocol/frames.js';
import { type ReportListener, ReportReader } from '../protocol/report-reader.js';
import { BufferPool } from '../support/buffer-pool.js';
import { afterPoll, systemClock } from '../support/clock.js';
import type { JournalFile } from './journal-file.js';
import { readInto } from './node-internals.js';
import { readRest } from './output/forwarder.js';
import type { WorkerOutput } from './output/worker-output.js';

/** How long a frame may stand half sent before the worker counts as stuck. */
const FRAME_STALL_MS = 1000;

export interface FeedListener extends ReportListener {
  /** The listener has now heard all that arrived together. */
  caughtUp(): void;
  /** The socket has carried something that is no report, so the listener hears nothing more from it. */
  broke(): void;
}

/** Passes a worker's news, from its socket and its journal, to a listener. Each comes after the output that preceded it. */
export class ReportFeed {
  readonly socket: Socket;
  readonly #reader: ReportReader;
  readonly #pool = new BufferPool();
  readonly #frames = new FrameReader(
    (body) => this.#arrived(body),
    (length) => this.#pool.take(length),
  );
  #fault: unknown;
  #hasExited = false;

  constructor(
    socket: Socket,
    private readonly journal: JournalFile | undefined,
    private readonly outputs: WorkerOutput,
    private readonly listener: FeedListener,
  ) {
    this.#reader = new ReportReader(listener);
    const frames = this.#frames;
    let isBroken = false;
    const take = (read: () => void): boolean => {
      try {
        if (!isBroken) read();
      } catch (error) {
        isBroken = true;
        this.#readAfterOutput(() => {
          throw error;
        });
      }
      return true;
    };
    this.socket = readInto(
      socket,
      { buffer: () => frames.room, callback: (length, room) => take(() => frames.filled(room, length)) },
      (chunk) => take(() => frames.push(chunk)),
    );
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

  #arrived(body: Buffer): void {
    this.outputs.setAwaited(true);
    this.#readAfterOutput(() => {
      this.outputs.setAwaited(false);
      this.#reader.readFrame(body);
      this.#pool.giveBack(body);
    });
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
    const frames = this.#frames;
    let awaited: number | undefined;
    let progress = { bytes: -1, at: 0 };
    // One turn of the event loop reads the socket, and `#readAfterOutput` holds that back for another.
    const checkSoon = (): void => afterPoll(() => afterPoll(check));
    const check = (): void => {
      if (this.#hasExited) return;
      const now = systemClock.now();
      const bytes = this.socket.bytesRead;
      if (bytes > progress.bytes) progress = { bytes, at: now };
      awaited ??= frames.count + Number(frames.isMidFrame);
      if (this.#reader.frameCount >= awaited || now - progress.at > FRAME_STALL_MS) done();
      else systemClock.after(1, checkSoon);
    };
    checkSoon();
  }
}
