import { MAX_VALUE_BYTES } from '../codec/refusal.js';

/** A frame starts with the length of its body, and its number on the channel. */
export const FRAME_HEADER = 8;

// Mixed into the number, so that stray bytes on the channel are not taken for a header.
const MAGIC = 0x6b726f46;
const MAX_FRAME_BYTES = 1.5 * MAX_VALUE_BYTES;
const MIN_REUSED_BYTES = 16 * 1024;
const MAX_REUSED_BYTES = 8 * 1024 * 1024;

export function writeFrameHeader(bytes: Buffer, bodyLength: number, frameNumber: number): void {
  bytes.writeUInt32LE(bodyLength, 0);
  bytes.writeInt32LE(frameNumber ^ MAGIC, 4);
}

/** Cuts a byte stream into frames. A large body is only valid until the next large one begins. */
export class FrameReader {
  /** How many frames have arrived whole. */
  count = 0;
  readonly #header = Buffer.alloc(FRAME_HEADER);
  #target: Buffer = this.#header;
  #filled = 0;
  #reused = Buffer.alloc(0);

  constructor(private readonly onFrame: (body: Buffer) => void) {}

  get isMidFrame(): boolean {
    return this.#filled > 0 || this.#target !== this.#header;
  }

  /** The part of a large body that is still missing, to be read into directly and then counted with `advance`. */
  get gap(): Buffer | undefined {
    return this.#target.length >= MIN_REUSED_BYTES ? this.#target.subarray(this.#filled) : undefined;
  }

  /** Throws if the bytes are not frames. */
  push(chunk: Buffer, length = chunk.length): void {
    for (let offset = 0; offset < length;) {
      const copied = chunk.copy(this.#target, this.#filled, offset, length);
      offset += copied;
      this.advance(copied);
    }
  }

  advance(count: number): void {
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
    if (length < MIN_REUSED_BYTES || length > MAX_REUSED_BYTES) return Buffer.allocUnsafe(length);
    // Touching fresh memory costs several times as much as the copy.
    if (this.#reused.length < length) this.#reused = Buffer.allocUnsafe(2 * length);
    return this.#reused.subarray(0, length);
  }
}
