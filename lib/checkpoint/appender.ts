import { fdatasync, ftruncateSync, writeSync } from 'node:fs';
import { promisify } from 'node:util';
import { ByteWriter } from '../codec/byte-writer.js';
import { clearTimeout, setTimeout } from '../support/clock.js';

const SYNC_MS = 500;

/** Adds to the end of a file, and has the disk keep it soon after. After an error it writes no more. */
export class Appender {
  /** What the next `flush` writes. */
  readonly out = new ByteWriter(64 * 1024);
  readonly #fd: number;
  readonly #onError: (error: unknown) => void;
  #position: number;
  #isTrimmed = false;
  #failure: { error: unknown } | undefined;
  #timer: NodeJS.Timeout | undefined;
  #syncing: Promise<unknown> = Promise.resolve();

  /** What lies past `position` is a torn tail. It stays until there is something to write. */
  constructor(fd: number, position: number, onError: (error: unknown) => void) {
    this.#fd = fd;
    this.#position = position;
    this.#onError = onError;
  }

  flush(): void {
    if (this.out.length === 0) return;
    const bytes = this.out.written();
    this.out.rewind();
    if (this.#failure) return;
    try {
      if (!this.#isTrimmed) ftruncateSync(this.#fd, this.#position);
      this.#isTrimmed = true;
      for (let sent = 0; sent < bytes.length;) {
        sent += writeSync(this.#fd, bytes, sent, bytes.length - sent, this.#position + sent);
      }
      this.#position += bytes.length;
    } catch (error) {
      return this.#fail(error);
    }
    this.#timer ??= setTimeout(() => this.#sync(), SYNC_MS).unref();
  }

  /** Rejects if any write has failed. */
  async finish(): Promise<void> {
    this.flush();
    if (this.#isTrimmed) this.#sync();
    await this.#syncing;
    if (this.#failure) throw this.#failure.error;
  }

  #sync(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#syncing = this.#syncing
      .then(() => promisify(fdatasync)(this.#fd))
      .catch((error: unknown) => this.#fail(error));
  }

  #fail(error: unknown): void {
    if (this.#failure) return;
    this.#failure = { error };
    this.#onError(error);
  }
}
