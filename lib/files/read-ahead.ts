import { readSmallFile } from '../support/small-file.js';
import type { Input } from './input.js';
import { unpackSmall } from './unpack-small.js';

const MAX_FILE_BYTES = 256 * 1024;
/** Two groups are under way at a time, and each file may hold a descriptor. */
const GROUP = { maxFiles: 24, maxBytes: 512 * 1024 };

/** Reads and unpacks small files in groups, before their turn, so that none waits for the one before it. */
export class ReadAhead {
  /** The unpacked bytes of the files whose group has come. */
  readonly #ready = new Map<Input, Buffer | undefined>();
  #coming: { inputs: Input[]; bytes: Promise<(Buffer | undefined)[]> } | undefined;
  /** The place of the first input that is in no group. */
  #next = 0;

  constructor(private readonly inputs: readonly Input[]) {}

  /** Inputs are asked for in their order. It gives nothing for one that has to be read in chunks. */
  async take(input: Input): Promise<Buffer | undefined> {
    if (this.inputs[this.#next] === input && !this.#coming && !(this.#coming = this.#readGroup()))
      this.#next++;
    const group = this.#coming;
    if (group?.inputs[0] === input) {
      this.#coming = this.#readGroup();
      (await group.bytes).forEach((bytes, place) => this.#ready.set(group.inputs[place]!, bytes));
    }
    const bytes = this.#ready.get(input);
    this.#ready.delete(input);
    return bytes;
  }

  /** Resolves once the files that nobody has asked for are closed. */
  async close(): Promise<void> {
    this.#next = this.inputs.length;
    await this.#coming?.bytes;
  }

  /** A group ends before a large file or a pipe, since the files behind that would wait long, and might change meanwhile. */
  #readGroup(): { inputs: Input[]; bytes: Promise<(Buffer | undefined)[]> } | undefined {
    const inputs: Input[] = [];
    let length = 0;
    for (; inputs.length < GROUP.maxFiles && length < GROUP.maxBytes; this.#next++) {
      const input = this.inputs[this.#next];
      if (input?.size === undefined || input.size > MAX_FILE_BYTES) break;
      inputs.push(input);
      length += input.size + 1;
    }
    if (inputs.length === 0) return undefined;
    const room = Buffer.allocUnsafe(length);
    const reads = inputs.map(({ path, size }) =>
      readSmallFile(path!, size!, room.subarray((length -= size! + 1))),
    );
    return { inputs, bytes: Promise.all(reads).then(unpackSmall) };
  }
}
