/** Smaller buffers are cheap to make. */
const MIN_BYTES = 32 * 1024;
/** Larger ones are too rare to keep. So nothing writes over them, and whoever is shown one may hold on to it. */
export const MAX_REUSED_BYTES = 8 * 1024 * 1024;
const MAX_SPARE_BYTES = 32 * 1024 * 1024;

/**
 * Lends buffers. Touching fresh memory costs several times as much as a copy, and on Node 24 a steady flow of new
 * buffers sets off one full collection after another.
 */
export class BufferPool {
  readonly #spare = new Map<number, ArrayBufferLike[]>();
  /** How many holds each lent buffer has. */
  readonly #lent = new WeakMap<ArrayBufferLike, number>();
  #spareBytes = 0;

  take(length: number): Buffer {
    if (length < MIN_BYTES || length > MAX_REUSED_BYTES) return Buffer.allocUnsafe(length);
    const size = 2 ** Math.ceil(Math.log2(length));
    const spare = this.#spare.get(size)?.pop();
    if (spare) this.#spareBytes -= size;
    const memory = spare ?? Buffer.allocUnsafeSlow(size).buffer;
    this.#lent.set(memory, 0);
    return Buffer.from(memory, 0, length);
  }

  /** Counts more users of the memory of `bytes`, such as the tasks that lie in it. */
  hold({ buffer }: Buffer, count = 1): void {
    const held = this.#lent.get(buffer);
    if (held !== undefined) this.#lent.set(buffer, held + count);
  }

  /** Ends that many holds. After the last, the memory is given back. */
  release(bytes: Buffer, count = 1): void {
    this.hold(bytes, -count);
    if (this.#lent.get(bytes.buffer) === 0) this.giveBack(bytes);
  }

  /** Takes back the memory of `bytes`, if it was lent from here. Nothing may read any part of it afterwards. */
  giveBack({ buffer }: Buffer): void {
    const size = buffer.byteLength;
    if (!this.#lent.delete(buffer) || this.#spareBytes + size > MAX_SPARE_BYTES) return;
    this.#spareBytes += size;
    const spare = this.#spare.get(size);
    if (spare) spare.push(buffer);
    else this.#spare.set(size, [buffer]);
  }
}
