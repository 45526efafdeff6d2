import { MAX_VALUE_BYTES } from '../codec/clone-error.js';

/** A frame starts with the length of its body, and its number on the channel. */
export const FRAME_HEADER = 8;

/**
 * A worker's frame begins with its `JournalCursor` (u32), as that is once all the frame's parts have been heard.
 * A part is its own length (u32), its kind (u8) and a body. `End` is an `ended` report that has only its two numbers.
 */
export const PART_HEADER = 5;
export const FramePart = { Results: 0, Report: 1, End: 2 } as const;

// Mixed into the number, so that stray bytes on the channel are not taken for a header.
const MAGIC = 0x6b726f46;
const MAX_FRAME_BYTES = 1.5 * MAX_VALUE_BYTES;
/** The rest of a larger body is read straight into its place. */
const CHUNK_BYTES = 64 * 1024;

export function writeFrameHeader(bytes: Buffer, bodyLength: number, frameNumber: number): void {
  bytes.writeUInt32LE(bodyLength, 0);
  bytes.writeInt32LE(frameNumber ^ MAGIC, 4);
}

/** Cuts a byte stream into frames. */
export class FrameReader {
  /** How many frames have arrived whole. */
  count = 0;
  readonly #header = Buffer.alloc(FRAME_HEADER);
  #target: Buffer = this.#header;
  #filled = 0;
  readonly #chunk = Buffer.allocUnsafeSlow(CHUNK_BYTES);

  constructor(
    private readonly onFrame: (body: Buffer) => void,
    private readonly allocate: (length: number) => Buffer = Buffer.allocUnsafe,
  ) {}

  get isMidFrame(): boolean {
    return this.#filled > 0 || this.#target !== this.#header;
  }

  /** Where the next bytes are to be read into. Once they are, call `filled`. */
  get room(): Buffer {
    const isLarge = this.#target.length - this.#filled >= CHUNK_BYTES;
    return isLarge ? this.#target.subarray(this.#filled) : this.#chunk;
  }

  filled(room: Uint8Array, length: number): void {
    if (room === this.#chunk) this.push(this.#chunk, length);
    else this.#advance(length);
  }

  /** Throws if the bytes are not frames. */
  push(chunk: Buffer, length = chunk.length): void {
    for (let offset = 0; offset < length;) {
      const copied = chunk.copy(this.#target, this.#filled, offset, length);
      offset += copied;
      this.#advance(copied);
    }
  }

  #advance(count: number): void {
    this.#filled += count;
    if (this.#filled < this.#target.length) return;
    this.#filled = 0;
    if (this.#target === this.#header) return void (this.#target = this.#allocateBody());
    const body = this.#target;
    this.#target = this.#header;
    this.count++;
    this.onFrame(body);
  }

  #allocateBody(): Buffer {
    const length = this.#header.readUInt32LE(0);
    if (this.#header.readInt32LE(4) !== (this.count ^ MAGIC) || length === 0 || length > MAX_FRAME_BYTES) {
      throw new Error('something else wrote to its channel');
    }
    return this.allocate(length);
  }
}
