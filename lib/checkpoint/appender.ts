import { fdatasync, fdatasyncSync, fstatSync, ftruncateSync, writeSync } from 'node:fs';
import { promisify } from 'node:util';
import { ByteWriter } from '../codec/byte-writer.js';
import { clearTimeout, setTimeout } from '../support/clock.js';
import { MAGIC, PREAMBLE, readAt } from './format.js';

const SYNC_MS = 500;

/** Adds to the end of a file, and has the disk keep it soon after. After an error it writes no more. */
export class Appender {
  /** What the next `flush` writes. */
  readonly out = new ByteWriter(64 * 1024);
  readonly #fd: number;
  readonly #onError: (error: unknown) => void;
  #position: number;
  /** What the first write replaced. */
  #original: { preamble: Buffer; end: number; tail: Buffer } | undefined;
  #isUndone = false;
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
    if (this.#failure || this.#isUndone) return;
    try {
      if (!this.#original) this.#begin();
      this.#write(bytes, this.#position);
      this.#position += bytes.length;
    } catch (error) {
      return this.#fail(error);
    }
    this.#timer ??= setTimeout(() => this.#sync(), SYNC_MS).unref();
  }

  /** For a record that later ones depend on, which a power cut must not take without them. */
  flushToDisk(): void {
    this.flush();
    try {
      fdatasyncSync(this.#fd);
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Puts the file back as it was, and writes no more. */
  undo(): void {
    this.#isUndone = true;
    if (!this.#original) return;
    const { preamble, end, tail } = this.#original;
    try {
      ftruncateSync(this.#fd, end);
      this.#write(tail, end);
      this.#write(preamble, 0);
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Resolves once the disk has all. Rejects if any write has failed. */
  async sync(): Promise<void> {
    this.flush();
    if (this.#original) this.#sync();
    await this.#syncing;
    if (this.#failure) throw this.#failure.error;
  }

  #begin(): void {
    const [fd, end] = [this.#fd, this.#position];
    const preamble = readAt(fd, 0, PREAMBLE.length);
    this.#original = { preamble, end, tail: readAt(fd, end, Math.max(0, fstatSync(fd).size - end)) };
    ftruncateSync(fd, end);
    // A file of version 1 becomes one of version 2 by this alone.
    if (end > 0 && !preamble.equals(PREAMBLE)) this.#write(PREAMBLE.subarray(MAGIC.length), MAGIC.length);
  }

  #write(bytes: Buffer, position: number): void {
    for (let sent = 0; sent < bytes.length;) {
      sent += writeSync(this.#fd, bytes, sent, bytes.length - sent, position + sent);
    }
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
