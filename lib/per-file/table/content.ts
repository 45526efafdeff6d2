import type { Hash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { Content } from './entry.js';

export const HEAD_BYTES = 256;

/** Hashes a file as its bytes go by. */
export class ContentHash {
  length = 0;
  // Jobs that are not incremental never load it.
  readonly #hash: Hash = process.getBuiltinModule('node:crypto').createHash('sha256');
  #head = 0;

  add(bytes: Buffer): void {
    if (this.length < HEAD_BYTES && bytes.length > 0)
      this.#head = crc32(bytes.subarray(0, HEAD_BYTES - this.length), this.#head);
    this.#hash.update(bytes);
    this.length += bytes.length;
  }

  /** Of the bytes so far. */
  get content(): Content {
    const hash = this.#hash.copy().digest().toString('base64url', 0, 16);
    return { length: this.length, hash, head: this.length >= HEAD_BYTES ? this.#head : undefined };
  }
}

/** Gives nothing if the bytes cannot be read. */
export async function contentOf(chunks: AsyncIterable<Buffer>): Promise<Content | undefined> {
  const hash = new ContentHash();
  try {
    for await (const chunk of chunks) hash.add(chunk);
    return hash.content;
  } catch {
    return undefined;
  }
}
