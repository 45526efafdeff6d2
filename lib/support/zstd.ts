import type { Transform } from 'node:stream';
import * as zlib from 'node:zlib';

/** What Node has of zstd since 22.15. The types of Node 20 lack it. */
interface Zstd {
  createZstdDecompress(options: { chunkSize: number }): Transform;
  zstdDecompressSync(bytes: Buffer, options: { chunkSize: number; maxOutputLength: number }): Buffer;
  zstdCompress(
    bytes: Buffer,
    options: { chunkSize: number; params: Record<number, number> },
    callback: (error: Error | null, frame: Buffer) => void,
  ): void;
  readonly constants: { readonly ZSTD_c_checksumFlag: number };
}

export const zstd = 'zstdCompress' in zlib ? (zlib as unknown as Zstd) : undefined;

export const NO_ZSTD = `Node ${process.versions.node} has no zstd. Use Node 24`;
