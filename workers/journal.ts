import { Fd } from '../lib/protocol/messages.js';
import { JOURNAL_BYTES, type ScratchUses } from '../lib/protocol/scratch.js';
import { mapFile } from './map-file.js';

// Taken before any action can replace it.
const { writeSync } = process.getBuiltinModule('node:fs');

/** Mapping takes about 2 ms, which a worker with few tasks would not win back. */
const WRITES_BEFORE_MAPPING = 500;

/** The worker's hold on its journal: written call by call at first, and then mapped where that can be done. */
export class Journal {
  #isWritable: boolean;
  #writesBeforeMapping: number;

  /** Without `uses`, there is no scratch file. */
  constructor(uses?: ScratchUses) {
    this.#isWritable = uses !== undefined;
    this.#writesBeforeMapping = uses?.isMappable ? WRITES_BEFORE_MAPPING : Infinity;
  }

  write(bytes: Buffer, start: number, end: number): boolean {
    this.#writesBeforeMapping--;
    try {
      return this.#isWritable && writeSync(Fd.Scratch, bytes, start, end - start, start) === end - start;
    } catch {
      return (this.#isWritable = false);
    }
  }

  /** Tries only once. It clears the journal, so all must have been sent. */
  mapIfDue(): Buffer | undefined {
    if (this.#writesBeforeMapping > 0 || !this.#isWritable) return undefined;
    this.#writesBeforeMapping = Infinity;
    return mapFile(Fd.Scratch, JOURNAL_BYTES);
  }
}
