import { InputFault } from '../formats/fault.js';

const MAGIC = 0xfd2fb528;
/** The last four bits are free. */
const SKIPPABLE_MAGIC = 0x184d2a5;
const RLE_BLOCK = 1;

/**
 * Finds where the frames of zstd data end, by the lengths in their headers (RFC 8878). Many versions of Node's decoder
 * stop after one frame and accept one that is cut off, both in silence, so each frame gets a decoder of its own.
 */
export class ZstdFrames {
  /** How many bytes have been taken. */
  length = 0;
  #rest: Buffer = Buffer.alloc(0);

  constructor(private readonly chunks: AsyncIterator<Buffer, void> | Iterator<Buffer, void>) {}

  /** Passes over frames without content, and gives whether another follows. */
  async hasNext(): Promise<boolean> {
    while (await this.#fill()) {
      const magic = (await this.#take(4)).readUInt32LE();
      if (magic === MAGIC) return true;
      if (magic >>> 4 !== SKIPPABLE_MAGIC)
        throw new InputFault(
          'its zstd data is damaged about here, where no frame begins. Get a whole copy of it.',
        );
      for (let left = (await this.#take(4)).readUInt32LE(); left > 0;)
        left -= (await this.#takeSome(left)).length;
    }
    return false;
  }

  /** Gives the bytes of the frame that `hasNext` has found. */
  async *frame(): AsyncGenerator<Buffer, void> {
    const flags = (await this.#take(1))[0]!;
    const isSingleSegment = (flags >> 5) & 1;
    const sizeBytes = [isSingleSegment, 2, 4, 8][flags >> 6]!;
    const header = await this.#take(1 - isSingleSegment + [0, 1, 2, 4][flags & 3]! + sizeBytes);
    yield Buffer.concat([Buffer.from('28b52ffd', 'hex'), Buffer.of(flags), header]);
    for (let isLast = false; !isLast;) {
      const block = await this.#take(3);
      const fields = block.readUIntLE(0, 3);
      isLast = (fields & 1) === 1;
      const length = ((fields >> 1) & 3) === RLE_BLOCK ? 1 : fields >> 3;
      yield Buffer.concat([block, await this.#take(length + (isLast && flags & 4 ? 4 : 0))]);
    }
  }

  async #take(length: number): Promise<Buffer> {
    const pieces: Buffer[] = [];
    for (let left = length; left > 0; left -= pieces.at(-1)!.length) pieces.push(await this.#takeSome(left));
    return pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces);
  }

  async #takeSome(maxLength: number): Promise<Buffer> {
    if (!(await this.#fill()))
      throw new InputFault('its zstd data is cut off about here. Get a whole copy of it.');
    const piece = this.#rest.subarray(0, maxLength);
    this.#rest = this.#rest.subarray(piece.length);
    this.length += piece.length;
    return piece;
  }

  async #fill(): Promise<boolean> {
    while (this.#rest.length === 0) {
      const step = await this.chunks.next();
      if (step.done) return false;
      this.#rest = step.value;
    }
    return true;
  }
}
