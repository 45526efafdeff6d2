import { constants, createWriteStream, openSync, statSync } from 'node:fs';
import { Socket } from 'node:net';
import { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { orUndefined } from '../../codec/or-undefined.js';
import { setImmediate, systemClock } from '../../support/clock.js';
import type { Target } from './target.js';

/** How often it looks whether a named pipe has a reader yet. */
const READER_POLL_MS = 20;

type Done = (error?: unknown) => void;

/** A stream, a pipe or a device. What it has been given cannot be taken back, so it has no checkpoint. */
export class StreamTarget implements Target {
  /** For a path, there is none before `open`, and for a named pipe none before that has a reader. */
  #stream: Writable | undefined;
  #isPublished = false;
  /** It waits for `publish`, since a reader takes it as the sign that the output is whole. */
  #ending: Buffer | undefined;
  #failure: { error: unknown } | undefined;
  /** Ends the call that is waiting for the stream. */
  #interrupt: ((error: unknown) => void) | undefined;
  #onRoom: Done | undefined;

  /** Without a `stream`, `name` is a path. */
  constructor(
    readonly name: string,
    stream?: Writable,
  ) {
    this.#stream = stream;
  }

  open(): Promise<void> {
    return this.#wait((done) => (this.#connect(), done()));
  }

  write(bytes: Buffer): Promise<void> {
    return this.writev([bytes]);
  }

  async writev(pieces: readonly Buffer[]): Promise<void> {
    const stream = this.#stream ?? (await this.#awaitReader());
    await this.#wait((done) => {
      // A stream may keep what it is given, and the caller uses its memory again.
      const copy = Buffer.concat(pieces);
      if (stream.write === Writable.prototype.write) return void stream.write(copy, done);
      // Middleware replaces `write` with one that may never call back, so this asks no more of it than `pipeline` does.
      this.#onRoom = done;
      const hasRoom: unknown = stream.write(copy, (error) => (error ? this.#fail(error) : done()));
      if (hasRoom !== false) done();
    });
  }

  prepare(ending?: Buffer): Promise<void> {
    this.#ending = ending;
    return Promise.resolve();
  }

  async publish(): Promise<void> {
    const stream = this.#stream ?? (await this.#awaitReader());
    if (this.#ending) await this.write(this.#ending);
    await this.#wait((done) => {
      if (this.#isStandard) return flush(stream, done);
      finished(stream, { readable: false, cleanup: true }).then(() => done(), done);
      stream.end();
    });
    this.#isPublished = true;
  }

  abort(reason: unknown): void {
    this.#fail(reason);
  }

  close(): void {
    const stream = this.#stream;
    if (!stream) return;
    for (const [event, listener] of this.#listeners) stream.removeListener(event, listener);
    const isCutOff = !this.#isPublished && !this.#isStandard;
    // It is destroyed with an error, so that whatever reads the stream does not take a part for the whole.
    if (isCutOff) stream.destroy(new Error('The job failed, so its output is not whole.'));
    // A stream that has failed, or is still writing, may yet emit an error, which must not be uncaught.
    if (isCutOff || stream.errored || stream.writableLength > 0) stream.on('error', this.#fail);
  }

  get #isStandard(): boolean {
    return this.#stream === process.stdout || this.#stream === process.stderr;
  }

  #connect(): Writable | undefined {
    const stream: Writable | undefined = (this.#stream ??= orUndefined(() => statSync(this.name).isFIFO())
      ? openNamedPipe(this.name)
      : createWriteStream(this.name, { flags: 'a' }));
    for (const [event, listener] of this.#listeners) stream?.on(event, listener);
    if (stream?.writable === false) this.#fail(stream.errored ?? new Error('it has ended already'));
    return stream;
  }

  async #awaitReader(): Promise<Writable> {
    for (;;) {
      const stream = this.#connect();
      if (stream) return stream;
      await this.#wait((done) => systemClock.after(READER_POLL_MS, done));
    }
  }

  #wait(start: (done: Done) => void): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(this.#failure.error);
      this.#interrupt = reject;
      start((error) => (error ? reject(error) : resolve()));
    });
  }

  readonly #fail = (error: unknown): void => {
    this.#failure ??= { error };
    this.#interrupt?.(this.#failure.error);
  };

  readonly #listeners = Object.entries({
    error: this.#fail,
    drain: () => this.#onRoom?.(),
    close: () => {
      if (!this.#stream?.writableFinished) this.#fail(new Error('it was closed before the output was whole'));
    },
  });
}

/** A standard stream stays open, so this waits until it has passed everything on, and has had time to report an error. */
function flush(stream: Writable, done: Done): void {
  if (stream.writableLength > 0) Writable.prototype.write.call(stream, '', 'utf8', done);
  else setImmediate(() => done());
}

/**
 * Opens a named pipe for writing, or gives nothing while it has no reader. A file stream would wait for the reader,
 * and for room, in a thread that nothing can interrupt, and that keeps the program alive after its run has failed.
 */
function openNamedPipe(path: string): Socket | undefined {
  try {
    return new Socket({ fd: openSync(path, constants.O_WRONLY | constants.O_NONBLOCK), readable: false });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENXIO') return undefined;
    throw error;
  }
}
