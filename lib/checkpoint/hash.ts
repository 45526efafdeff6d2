import { createHash } from 'node:crypto';

const LONG_TEXT = 1024;
const float = new DataView(new ArrayBuffer(8));

/** The hash that fingerprints are made with. Checkpoints store its values, so it can never change. */
export class Hash {
  #low = 0x2f6b1d37;
  #high = 0x5c8e44a1;

  /** 53 bits, so that it is an exact number. */
  get value(): number {
    return (this.#high >>> 11) * 2 ** 32 + (this.#low >>> 0);
  }

  word(word: number): void {
    const low = Math.imul(this.#low ^ word, 0x85ebca6b);
    const high = Math.imul(this.#high + word + (low >>> 13), 0xc2b2ae35);
    this.#low = low ^ (low >>> 15) ^ high;
    this.#high = high ^ (high >>> 16);
  }

  number(value: number): void {
    float.setFloat64(0, value);
    // NaN has many bit patterns.
    this.word(Number.isNaN(value) ? -1 : float.getInt32(0));
    this.word(Number.isNaN(value) ? -1 : float.getInt32(4));
  }

  text(text: string): void {
    this.word(text.length);
    if (text.length > LONG_TEXT) return this.bytes(Buffer.from(text, 'utf16le'));
    for (let i = 0; i < text.length; i++) this.word(text.charCodeAt(i));
  }

  bytes(bytes: Uint8Array): void {
    const digest = createHash('sha256').update(bytes).digest();
    for (let at = 0; at < 16; at += 4) this.word(digest.readInt32LE(at));
  }
}
