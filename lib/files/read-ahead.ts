import { readSmallFile } from '../support/small-file.js';
import type { Input } from './input.js';

const MAX_FILE_BYTES = 256 * 1024;
/** Each may hold a descriptor. */
const MAX_FILES = 32;

/** Reads small files before their turn, so that none waits for the one before it. */
export class ReadAhead {
  readonly #reads = new Map<Input, Promise<Buffer | undefined>>();
  #next = 0;

  constructor(private readonly inputs: readonly Input[]) {}

  /** Inputs are asked for in their order. It gives nothing for one that has to be read in chunks. */
  take(input: Input): Promise<Buffer | undefined> | undefined {
    const reads = this.#reads;
    // Reads that start together end together, and so wake this thread less often.
    if (reads.size <= MAX_FILES / 2) this.#fill(input);
    const read = reads.get(input);
    reads.delete(input);
    return read;
  }

  /** Resolves once no file is open. */
  async close(): Promise<void> {
    this.#next = this.inputs.length;
    await Promise.all(this.#reads.values());
  }

  /** It stops at a large file or a pipe, since those behind it would wait long, and might change meanwhile. */
  #fill(current: Input): void {
    for (let input; this.#reads.size < MAX_FILES && (input = this.inputs[this.#next]); this.#next++) {
      const { path, size = Infinity } = input;
      if (size <= MAX_FILE_BYTES) this.#reads.set(input, readSmallFile(path!, size));
      else if (input === current) return void this.#next++;
      else return;
    }
  }
}
