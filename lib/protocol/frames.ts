import { MAX_VALUE_BYTES } from '../codec/refusal.js';

/** A frame starts with the length of its body, and its number on the channel. */
export const FRAME_HEADER = 8;

// Mixed into the number, so that stray bytes on the channel are not taken for a header.
const MAGIC = 0x6b726f46;
const MAX_FRAME_BYTES = 1.5 * MAX_VALUE_BYTES;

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

  constructor(private readonly onFrame: (body: Buffer) => void) {}

  get isMidFrame(): boolean {
    return this.#filled > 0 || this.#target !== this.#header;
  }

  /** Throws if the bytes are not frames. */
  push(chunk: Buffer, length = chunk.length): void {
    for (let offset = 0; offset < length;) {
      const copied = chunk.copy(this.#target, this.#filled, offset, length);
      offset += copied;
      this.#filled += copied;
      if (this.#filled === this.#target.length) this.#targetFilled();
    }
  }

  #targetFilled(): void {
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
    return Buffer.allocUnsafe(length);
  }
}
