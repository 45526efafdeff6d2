import { JOURNAL_BYTES } from '../lib/protocol/journal.js';
import { Fd, type JournalUse } from '../lib/protocol/messages.js';
import { mmap } from './mmap.js';

// Taken before any action can replace them.
const { readSync, writeSync } = process.getBuiltinModule('node:fs');

/** Mapping takes about 2 ms, which a worker with few tasks would not win back. */
const WRITES_BEFORE_MAPPING = 500;

/** The worker's hold on its journal: written call by call at first, and then mapped where that can be done. */
export class Journal {
  #isWritable: boolean;
  #writesBeforeMapping: number;

  /** Without `use`, the parent could not make the file, and every write fails. */
  constructor(use?: JournalUse) {
    this.#isWritable = use !== undefined;
    this.#writesBeforeMapping = use === 'mappable' ? WRITES_BEFORE_MAPPING : Infinity;
  }

  write(bytes: Buffer, start: number, end: number): boolean {
    this.#writesBeforeMapping--;
    try {
      return this.#isWritable && writeSync(Fd.Journal, bytes, start, end - start, start) === end - start;
    } catch {
      return (this.#isWritable = false);
    }
  }

  /** Maps the journal once it has had enough writes, and tries only once. That clears it, so all its entries must have been sent. */
  mapIfDue(): Buffer | undefined {
    if (this.#writesBeforeMapping > 0 || !this.#isWritable) return undefined;
    this.#writesBeforeMapping = Infinity;
    return mapFile(Fd.Journal, JOURNAL_BYTES);
  }
}

/**
 * The first `length` bytes of a file, cleared, as memory: what is stored there outlives this process as
 * a write would. It gives nothing where the file cannot be mapped.
 */
function mapFile(fd: number, length: number): Buffer | undefined {
  try {
    // The pages must exist, since a store into a hole of a full disk ends the process.
    if (writeSync(fd, Buffer.alloc(length), 0, length, 0) !== length) return undefined;
    const memory = mmap(fd, 0, length, 'shared')?.bytes;
    return memory && showsThrough(memory, fd) ? memory : undefined;
  } catch {
    return undefined;
  }
}

/** Whether a store reaches the file. Electron silently gives a copy in the place of memory that is not V8's own. */
function showsThrough(memory: Buffer, fd: number): boolean {
  const seen = Buffer.alloc(1);
  memory[0] = 1;
  return readSync(fd, seen, 0, 1, 0) === 1 && seen[0] === 1;
}
