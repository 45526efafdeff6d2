import type { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type { Target } from './target.js';

/** A stream, a pipe or a device. What it has been given cannot be taken back, so it has no checkpoint. */
export class StreamTarget implements Target {
  #stream: Writable | undefined;
  #isPublished = false;
  #failure: { error: unknown } | undefined;
  /** Ends the call that is waiting for the stream. */
  #interrupt: ((error: unknown) => void) | undefined;

  constructor(
    readonly name: string,
    private readonly place: Writable | (() => Writable),
  ) {
    // A stream can fail before the run has anything to write, and its error would be uncaught.
    if (typeof place !== 'function') this.#watch(place);
  }

  open(): Promise<void> {
    if (typeof this.place === 'function') this.#watch(this.place());
    if (this.#stream?.writable === false)
      this.#fail(this.#stream.errored ?? new Error('it has ended already'));
    return this.#wait((done) => done());
  }

  write(bytes: Buffer): Promise<void> {
    return this.#wait((done) => this.#stream!.write(bytes, done));
  }

  async publish(ending?: Buffer): Promise<void> {
    if (ending) await this.write(ending);
    if (!this.#isStandard)
      await this.#wait(
        (done) =>
          void finished(this.#stream!.end(), { readable: false, cleanup: true }).then(() => done(), done),
      );
    this.#isPublished = true;
  }

  abort(reason: unknown): void {
    this.#fail(reason);
  }

  close(): Promise<void> {
    const stream = this.#stream;
    stream?.off('close', this.#onClose);
    // It is destroyed with an error, so that whatever reads the stream does not take a part for the whole.
    if (!this.#isPublished && !this.#isStandard)
      stream?.destroy(new Error('The job failed, so its output is not whole.'));
    // A stream that has failed, or is still writing, may yet emit an error, and keeps the listener for it.
    else if (!stream?.errored && !stream?.writableLength) stream?.off('error', this.#fail);
    return Promise.resolve();
  }

  get #isStandard(): boolean {
    return this.#stream === process.stdout || this.#stream === process.stderr;
  }

  #watch(stream: Writable): void {
    this.#stream = stream.on('error', this.#fail).on('close', this.#onClose);
  }

  #wait(start: (done: (error?: unknown) => void) => void): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(this.#failure.error);
      this.#interrupt = reject;
      start((error) => (error ? reject(error) : resolve()));
    });
  }

  readonly #onClose = (): void => {
    if (!this.#stream?.writableFinished) this.#fail(new Error('it was closed before the output was whole'));
  };

  readonly #fail = (error: unknown): void => {
    this.#failure ??= { error };
    this.#interrupt?.(this.#failure.error);
  };
}
