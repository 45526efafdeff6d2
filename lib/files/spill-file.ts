import { closeSync, openSync, readSync, unlinkSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { orUndefined } from '../codec/or-undefined.js';
import { temporaryPath } from '../support/paths.js';

const PAGE_BYTES = 1024 * 1024;
/** This much stays in memory, so that a small input needs no file. */
const PAGES_IN_MEMORY = 8;

/** Either its bytes, or where they lie in the file. */
interface SpillPage {
  bytes: Buffer | undefined;
  position: number;
  length: number;
}

/** Keeps bytes that will probably never be read again, in a file without a name. Without room for that, they stay in memory. */
export class SpillFile {
  #page: SpillPage = { bytes: Buffer.alloc(0), position: 0, length: 0 };
  #pageCount = 0;
  #fd: number | undefined;
  #size = 0;
  #lastRead: { page: SpillPage; bytes: Buffer } | undefined;

  /** Copies the pieces, and gives the function that reads them as one. */
  add(pieces: readonly Buffer[]): () => Buffer {
    const length = pieces.reduce((sum, piece) => sum + piece.length, 0);
    if (this.#page.length + length > this.#page.bytes!.length) this.#turnPage(length);
    const page = this.#page;
    const start = page.length;
    for (const piece of pieces) page.length += piece.copy(page.bytes!, page.length);
    return () => this.#read(page).subarray(start, start + length);
  }

  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
  }

  #turnPage(length: number): void {
    const full = this.#page;
    const freed = ++this.#pageCount > PAGES_IN_MEMORY ? orUndefined(() => this.#write(full)) : undefined;
    const bytes = freed && freed.length >= length ? freed : Buffer.allocUnsafe(Math.max(length, PAGE_BYTES));
    this.#page = { bytes, position: 0, length: 0 };
  }

  /** Gives the memory that the page no longer needs. */
  #write(page: SpillPage): Buffer | undefined {
    const { bytes, length } = page;
    if (this.#fd === undefined) {
      const path = temporaryPath(tmpdir());
      this.#fd = openSync(path, 'wx+', 0o600);
      unlinkSync(path);
    }
    if (writeSync(this.#fd, bytes!, 0, length, this.#size) < length) return undefined;
    page.bytes = undefined;
    page.position = this.#size;
    this.#size += length;
    return bytes;
  }

  #read(page: SpillPage): Buffer {
    if (page.bytes) return page.bytes;
    if (this.#lastRead?.page === page) return this.#lastRead.bytes;
    const bytes = Buffer.allocUnsafe(page.length);
    readSync(this.#fd!, bytes, 0, page.length, page.position);
    return (this.#lastRead = { page, bytes }).bytes;
  }
}
