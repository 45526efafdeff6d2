import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { InputFault } from '../formats/fault.js';
import { NO_ZSTD, zstd } from '../support/zstd.js';
import { BgzipEnd } from './bgzip.js';
import { ZstdFrames } from './zstd-frames.js';

export type Chunks = AsyncGenerator<Buffer, void>;

/** Large enough that the cost of each chunk is lost among its records. A run pulls all the records of a chunk at once. */
export const CHUNK_BYTES = 1024 * 1024;

export interface Unpacking {
  /** The file's, which may promise a compression. */
  readonly name?: string;
  readonly chunkSize: number;
  /** Is given a function that says how many of the stored bytes have been used. */
  readonly onProgress: (bytesUsed: () => number) => void;
  /** Is shown the unpacked bytes. */
  readonly onBytes?: ((bytes: Buffer) => void) | undefined;
}

/** How a file that begins with `head` is compressed. zstd may begin with a frame that is to be skipped. */
export function packingOf(head: Buffer): 'gzip' | 'zstd' | undefined {
  const start = head.toString('hex', 0, 4);
  return start.startsWith('1f8b') ? 'gzip' : /^(28b52ffd|5.2a4d18)/.test(start) ? 'zstd' : undefined;
}

/** Throws if a file whose name promises a compression ends before its first bytes could show that. */
export function checkBegun(name: string, head: Buffer): void {
  if (head.length >= 4) return;
  const [kind, start] = /\.(b?gz|gzip)$/i.test(name) ? ['gzip', '1f'] : ['zstd', '28b52f'];
  if (/\.(b?gz|gzip|zstd?)$/i.test(name) && start.startsWith(head.toString('hex')))
    throw new InputFault(
      `its ${kind} data is cut off at the start, since even an empty text takes more bytes than it has. Get a whole copy of it, or leave it out.`,
    );
}

export async function* gunzip(chunks: Chunks, { chunkSize, onProgress }: Unpacking): Chunks {
  const unzipper = createGunzip({ chunkSize });
  onProgress(() => unzipper.bytesWritten);
  let [length, dataLength] = [0, 0];
  const end = new BgzipEnd();
  const next = async (): Promise<IteratorResult<Buffer, void>> => {
    const step = await chunks.next();
    if (step.value) end.add(step.value);
    const last = step.value?.findLastIndex((byte) => byte !== 0) ?? -1;
    if (last >= 0) dataLength = length + last + 1;
    length += step.value?.length ?? 0;
    return step;
  };
  const zipped = Readable.from(
    { [Symbol.asyncIterator]: () => ({ next }) },
    { objectMode: false, highWaterMark: 1 },
  );
  try {
    yield* pipeline(zipped, unzipper, () => undefined) as AsyncIterable<Buffer>;
  } catch (cause) {
    const { code = '', message } = cause as NodeJS.ErrnoException;
    if (!code.startsWith('Z_')) throw cause;
    const state = code === 'Z_BUF_ERROR' ? 'is cut off' : 'is damaged';
    throw new InputFault(
      `its gzip data ${state} about here (${message}). Get a whole copy of it.`,
      undefined,
      { cause },
    );
  }
  if (end.isMissing)
    throw new InputFault(
      'its bgzip data is cut off about here, since the end marker is missing. Get a whole copy of it. If it is whole, unpack it with `gzip -d`.',
    );
  // Node takes a zero byte after a member for padding, and ignores all that follows it.
  while (dataLength <= unzipper.bytesWritten) if ((await next()).done) return;
  throw new InputFault(
    'its gzip data is damaged about here, where more follows a row of zeros. Get a whole copy of it.',
  );
}

export async function* unzstd(chunks: Chunks, { chunkSize, onProgress }: Unpacking): Chunks {
  if (!zstd) throw new InputFault(`it is compressed with Zstandard, and ${NO_ZSTD}, or unpack it.`);
  const frames = new ZstdFrames(chunks);
  onProgress(() => frames.length);
  while (await frames.hasNext()) {
    // A fault waits until the decoder has given the text before it.
    let fault: { error: unknown } | undefined;
    const untilFault = async function* (): Chunks {
      try {
        yield* frames.frame();
      } catch (error) {
        fault = { error };
      }
    };
    const packed = Readable.from(untilFault(), { objectMode: false, highWaterMark: 1 });
    try {
      yield* pipeline(
        packed,
        zstd.createZstdDecompress({ chunkSize }),
        () => undefined,
      ) as AsyncIterable<Buffer>;
    } catch (cause) {
      const { code, message } = cause as NodeJS.ErrnoException;
      const reason = code?.includes('windowTooLarge')
        ? 'needs a window of more than 128 MB. Unpack it with `zstd -d --long=31`'
        : `is damaged about here (${message}). Get a whole copy of it`;
      // The pipeline also throws the decoder's error into the source.
      if (!fault || fault.error === cause)
        fault = { error: new InputFault(`its zstd data ${reason}.`, undefined, { cause }) };
    }
    if (fault) throw fault.error;
  }
}
