// Each worker has a scratch file without a name, which it and its parent hold open.
// It starts with the journal. After that comes the bulk area, where the body of a large frame is put down
// whole, since a socket would take it in pieces and wake the reader for each.

// Taken before any action can replace them.
const { readSync, writevSync } = process.getBuiltinModule('node:fs');

export const JOURNAL_BYTES = 256 * 1024;
/** What a socket takes without a reader. */
const MIN_BULK_BYTES = 64 * 1024;

/** What a scratch file is good for, besides a journal that is written call by call. */
export interface ScratchUses {
  isMappable: boolean;
  bulkBytes: number;
}

/**
 * One side's use of the bulk area. The sides alternate: the parent puts down the tasks of a batch, and the
 * worker, once it has fetched them, the frames of that batch. So nothing is overwritten before it is read.
 */
export class BulkArea {
  /** Where the next body goes, while this side may write. */
  #next = Infinity;

  constructor(
    private readonly fd: number,
    private capacity: number,
  ) {}

  beginWriting(): void {
    this.#next = 0;
  }

  endWriting(): void {
    this.#next = Infinity;
  }

  /** Gives the body's position in the file, or 0 if it has to go through the socket. */
  put(pieces: readonly Buffer[], length: number): number {
    if (length < MIN_BULK_BYTES || this.#next + length > this.capacity) return 0;
    const position = JOURNAL_BYTES + this.#next;
    try {
      if (writevSync(this.fd, pieces, position) === length) {
        this.#next += length;
        return position;
      }
    } catch {
      // As for a write that fell short.
    }
    this.capacity = 0;
    return 0;
  }

  fetch(body: Buffer, position: number): void {
    if (readSync(this.fd, body, 0, body.length, position) !== body.length) {
      throw new Error('something else cut its scratch file short');
    }
  }
}
