import { promisify } from 'node:util';
import { gunzip, type Gunzip } from 'node:zlib';
import { zstd } from '../support/zstd.js';
import { isBgzip } from './bgzip.js';
import { CHUNK_BYTES, packingOf } from './decompress.js';
import { ZstdFrames } from './zstd-frames.js';

const MAX_UNPACKED_BYTES = 8 * CHUNK_BYTES;
/** A header and a trailer. */
const MIN_GZIP_BYTES = 18;

/**
 * Unpacks the bytes of small files without a stream for each, which would cost more than their records do. It leaves out
 * a file that is damaged, unusual or large. The streams then read that, and say what is wrong with it.
 */
export async function unpackSmall(files: (Buffer | undefined)[]): Promise<(Buffer | undefined)[]> {
  const packings = files.map((bytes) => bytes && packingOf(bytes));
  for (const [place, packing] of packings.entries())
    if (packing === 'gzip' && isBgzip(files[place]!)) files[place] = packings[place] = undefined;
  const zipped = files.filter((_, place) => packings[place] === 'gzip') as Buffer[];
  const unzipped = zipped.length > 0 ? await gunzipAll(zipped).catch(() => []) : [];
  for (const [place, packing] of packings.entries()) {
    if (packing === 'gzip') files[place] = unzipped.shift();
    if (packing === 'zstd') files[place] = await unzstdFrame(files[place]!).catch(() => undefined);
  }
  return files;
}

/** gzip files that are joined are one, whose members zlib checks in turn. The last four bytes of each say where its text ends. */
async function gunzipAll(files: Buffer[]): Promise<Buffer[]> {
  const lengths = files.map((bytes) =>
    bytes.length < MIN_GZIP_BYTES ? NaN : bytes.readUInt32LE(bytes.length - 4),
  );
  const length = lengths.reduce((sum, each) => sum + each);
  if (!(length <= MAX_UNPACKED_BYTES)) return [];
  const joined = Buffer.concat(files);
  const options = { info: true, chunkSize: length + 64, maxOutputLength: length + 1 };
  const { buffer, engine } = (await promisify(gunzip)(joined, options)) as unknown as {
    buffer: Buffer;
    engine: Gunzip;
  };
  // A file of several members has more text than its end says, and zlib stops at any padding.
  if (buffer.length !== length || engine.bytesWritten !== joined.length) return [];
  let end = 0;
  return lengths.map((each) => buffer.subarray(end, (end += each)));
}

async function unzstdFrame(stored: Buffer): Promise<Buffer | undefined> {
  const frames = new ZstdFrames([stored].values());
  if (!zstd || !(await frames.hasNext())) return undefined;
  const pieces: Buffer[] = [];
  for await (const piece of frames.frame()) pieces.push(piece);
  if (frames.length !== stored.length) return undefined;
  const options = {
    maxOutputLength: CHUNK_BYTES,
    chunkSize: Math.min(CHUNK_BYTES, 1024 + 8 * stored.length),
  };
  return zstd.zstdDecompressSync(Buffer.concat(pieces), options);
}
