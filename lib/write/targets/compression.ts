import { promisify } from 'node:util';
import { constants, deflateRaw, deflateRawSync } from 'node:zlib';
import { NO_ZSTD, zstd } from '../../support/zstd.js';
import { type Codec, CompressedTarget } from './compressed-target.js';
import { cannotWrite } from './errors.js';
import type { Target } from './target.js';

const MAX_CHUNK_BYTES = 512 * 1024;
/** So little is compressed in less time than the way to a thread and back takes. */
const MAX_INLINE_BYTES = 8 * 1024;
/** `.br` is also the end of a host's name, so it counts only after that of a text file. */
const OTHER_COMPRESSION =
  /\.(bz2|bzip2|xz|lzma|lz4|lzo|lz|snappy|zip|7z|rar|t[gx]z|tbz2?|tzst|zlib|deflate)$|(?<=\.(csv|tsv|txt|log|jsonl?|ndjson))\.(br|z)$/i;

/** One member, whose blocks are each flushed to a whole byte. */
const GZIP: Codec = {
  name: 'gzip',
  // Without a name or a time, so that the same text gives the same file.
  header: Buffer.from('1f8b08000000000000ff', 'hex'),
  async compress(block) {
    const options = { finishFlush: constants.Z_SYNC_FLUSH, chunkSize: chunkSizeFor(block) };
    return block.length <= MAX_INLINE_BYTES
      ? deflateRawSync(block, options)
      : promisify(deflateRaw)(block, options);
  },
  endingOf({ length, crc }) {
    // An empty last block, and the trailer.
    const ending = Buffer.concat([Buffer.from('0300', 'hex')], 10);
    ending.writeUInt32LE(crc, 2);
    ending.writeUInt32LE(length % 2 ** 32, 6);
    return ending;
  },
};

/** A frame for each block, since zstd cannot go on within a frame that another process has begun. */
const ZSTD: Codec = {
  name: 'zstd',
  header: Buffer.alloc(0),
  compress: (block) =>
    promisify(zstd!.zstdCompress)(block, {
      chunkSize: chunkSizeFor(block),
      params: { [zstd!.constants.ZSTD_c_checksumFlag]: 1 },
    }),
  // A file without any frame is no zstd, so no text gets an empty one.
  endingOf: ({ length }) => Buffer.from(length === 0 ? '28b52ffd2000010000' : '', 'hex'),
};

/** More than a small block can come to, since a flush that fills its chunk may give other bytes. */
function chunkSizeFor({ length }: Buffer): number {
  return Math.min(MAX_CHUNK_BYTES, 2 * length + 1024);
}

/** Throws if the name promises a compression that cannot be written. */
export function codecOf(name: string): Codec | undefined {
  if (/\.(gz|gzip)$/i.test(name)) return GZIP;
  if (/\.zstd?$/i.test(name)) {
    if (!zstd) throw cannotWrite(name, `${NO_ZSTD}, or a name that ends in .gz.`);
    return ZSTD;
  }
  const [other] = OTHER_COMPRESSION.exec(name) ?? [];
  if (!other) return undefined;
  throw cannotWrite(
    name,
    `its name promises ${other}, but only .gz and .zst can be written. Use one of those, or pass a stream that compresses.`,
  );
}

/** Gives a target that compresses as `name` promises. `tailPath` is given only with a checkpoint. */
export function compressed(name: string, target: Target, tailPath: string | undefined): Target {
  const codec = codecOf(name);
  return codec ? new CompressedTarget(codec, target, tailPath) : target;
}
