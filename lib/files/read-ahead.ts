import { MAX_SMALL_BYTES, readSmallFile } from '../support/small-file.js';
import type { Input } from './input.js';
import { ReadingThread } from './reading-thread.js';
import { unpackSmall } from './unpack-small.js';

/** Two groups are under way at a time, and each file may hold a descriptor. */
const MAX_GROUP_FILES = 24;
/** The thread holds only one. */
const MAX_THREAD_GROUP_FILES = 128;
const MAX_GROUP_BYTES = 512 * 1024;
/** Starting a thread costs as much as it saves on about half this many files. */
const MIN_THREAD_FILES = 1000;

const isSmall = (input: Input | undefined): boolean => (input?.size ?? Infinity) <= MAX_SMALL_BYTES;

/** Reads and unpacks small files in groups, before their turn, so that none waits for the one before it. */
export class ReadAhead {
  /** The unpacked bytes of the files whose group has come. */
  readonly #ready = new Map<Input, Buffer | undefined>();
  #coming: { inputs: Input[]; bytes: Promise<(Buffer | undefined)[]> } | undefined;
  /** The place of the first input that is in no group. */
  #next = 0;

  readonly #thread: ReadingThread | undefined;

  constructor(private readonly inputs: readonly Input[]) {
    if (inputs.filter(isSmall).length >= MIN_THREAD_FILES) this.#thread = new ReadingThread();
  }

  isReady(input: Input): boolean {
    return this.#ready.get(input) !== undefined;
  }

  /** Waits for an input that is not ready. Inputs are asked for in their order. */
  async fetch(input: Input): Promise<void> {
    if (this.inputs[this.#next] === input && !this.#coming && !(this.#coming = this.#readGroup()))
      this.#next++;
    const group = this.#coming;
    if (group?.inputs[0] !== input) return;
    this.#coming = this.#readGroup();
    (await group.bytes).forEach((bytes, place) => this.#ready.set(group.inputs[place]!, bytes));
  }

  /** Gives nothing for one that has to be read in chunks. */
  take(input: Input): Buffer | undefined {
    const bytes = this.#ready.get(input);
    this.#ready.delete(input);
    return bytes;
  }

  /** Resolves once the files that nobody has asked for are closed. */
  async close(): Promise<void> {
    this.#next = this.inputs.length;
    await this.#coming?.bytes;
    await this.#thread?.close();
  }

  /** A group ends before a large file or a pipe, since the files behind that would wait long, and might change meanwhile. */
  #readGroup(): { inputs: Input[]; bytes: Promise<(Buffer | undefined)[]> } | undefined {
    const thread = this.#thread?.isReady ? this.#thread : undefined;
    const maxCount = thread ? MAX_THREAD_GROUP_FILES : MAX_GROUP_FILES;
    const inputs: Input[] = [];
    for (
      let length = 0;
      inputs.length < maxCount && length < MAX_GROUP_BYTES && isSmall(this.inputs[this.#next]);
    ) {
      inputs.push(this.inputs[this.#next++]!);
      length += inputs.at(-1)!.size!;
    }
    if (inputs.length === 0) return undefined;
    const [paths, sizes] = [inputs.map(({ path }) => path!), inputs.map(({ size }) => size!)];
    const reading =
      thread?.read(paths, sizes) ??
      Promise.all(paths.map((path, place) => readSmallFile(path, sizes[place]!)));
    return { inputs, bytes: reading.then(unpackSmall) };
  }
}
