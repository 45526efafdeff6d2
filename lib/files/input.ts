import {
  closeSync,
  constants,
  createReadStream,
  fstatSync,
  openSync,
  readSync,
  type Stats,
  statSync,
} from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { Socket } from 'node:net';
import { sep } from 'node:path';
import { Readable } from 'node:stream';
import { StringDecoder } from 'node:string_decoder';
import { isatty, ReadStream } from 'node:tty';
import { InputFault } from '../formats/fault.js';
import type { InputFile } from '../run/source/input-files.js';
import type { BufferPool } from '../support/buffer-pool.js';
import { type FileState, stateOf } from '../support/stamp.js';
import { decode, decodeWhole } from './decoding.js';
import { checkBegun, CHUNK_BYTES, type Chunks, type Unpacking } from './decompress.js';
import { inputError } from './input-error.js';
import type { Stream } from './options.js';
import type { Strays } from './strays.js';

/** So many of the bytes that were read last are read again, to see that the file is still the same. */
const OVERLAP_BYTES = 64;
const MIN_UNPACKED_BYTES = 1024;

/** One file or stream, from its check to its closing. */
export class Input implements InputFile {
  state: FileState | undefined;
  /** Unknown for a stream or a pipe. */
  size: number | undefined;
  /** Throws if it lies in a folder that `partitioned` has begun to change since the listing. */
  checkVersion: (() => void) | undefined;
  /** Watches the folder or pattern that it is from. */
  strays: Strays | undefined;
  /** The length of the folder that all inputs are in. */
  commonLength = 0;
  #bytesRead = 0;
  /** For a compressed file. */
  #bytesUnpacked: (() => number) | undefined;
  #stream: Readable | undefined;
  #file: Promise<FileHandle> | undefined;

  static ofStream(where: Stream): Input {
    const { path, fd, locked } = where as { path?: unknown; fd?: unknown; locked?: unknown };
    if (!('getReader' in where || Symbol.asyncIterator in where))
      throw new TypeError('"tasks" has a stream that cannot be read.');
    const input = new Input(
      typeof path === 'string' ? path : fd === 0 ? 'stdin' : 'the stream',
      undefined,
      undefined,
    );
    if (locked === true || (Readable.isDisturbed(where as Readable) && !(where as Readable).readable))
      return input;
    input.#stream =
      'getReader' in where
        ? Readable.fromWeb(where as Parameters<typeof Readable.fromWeb>[0], {
            objectMode: true,
            highWaterMark: 1,
          })
        : (where as Readable);
    // An error before the first read would be uncaught. Reading throws it again.
    input.#stream.on('error', () => undefined);
    return input;
  }

  constructor(
    readonly name: string,
    readonly path: string | undefined,
    readonly realPath: string | undefined,
  ) {}

  get relative(): string {
    const relative = this.path?.slice(this.commonLength) ?? this.name;
    return sep === '/' ? relative : relative.replaceAll(sep, '/');
  }

  /** Whether `partitioned` has written its folder. */
  get isOurs(): boolean {
    return this.checkVersion !== undefined;
  }

  get isOpen(): boolean {
    return this.#stream !== undefined || this.#file !== undefined;
  }

  /** How many of its bytes the text so far has taken. */
  get bytesUsed(): number {
    return this.#bytesUnpacked?.() ?? this.#bytesRead;
  }

  /** Throws an `InputError` if there is nothing to read. */
  check(): void {
    try {
      if (this.path === undefined && !this.#stream)
        throw new InputFault(
          'it has been read already, and a stream gives its bytes only once. Pass a new one.',
        );
      const stats = this.path === undefined ? undefined : statSync(this.path);
      this.state = stateOf(stats);
      this.size = this.state?.size;
    } catch (error) {
      throw inputError(this, error);
    }
  }

  /** Gives its text as UTF-8, however it is stored. No chunk changes afterwards, unless it is given back to the pool. */
  text(encoding: string | undefined, pool: BufferPool, onBytes: Unpacking['onBytes']): Chunks {
    const stored = this.size === undefined ? this.#readStream(encoding) : this.#readFile(pool);
    const chunkSize = Math.min(CHUNK_BYTES, MIN_UNPACKED_BYTES + 8 * (this.size ?? Infinity));
    return decode(stored, encoding, {
      name: this.name,
      chunkSize,
      onBytes,
      onProgress: (used) => (this.#bytesUnpacked = used),
    });
  }

  /** As `text`, for a file whose bytes have been read ahead. */
  textOf(unpacked: Buffer, encoding: string | undefined): Iterator<Buffer, void> | Chunks {
    this.#bytesRead = this.size!;
    if (unpacked.length === this.size) checkBegun(this.name, unpacked);
    return decodeWhole(unpacked, encoding);
  }

  async *#readFile(pool: BufferPool): Chunks {
    const file = await (this.#file = open(this.path!));
    const opened = fstatSync(file.fd);
    // Another file that has taken its name since the check is whole, whatever its size.
    if (opened.ino !== this.state!.ino) this.size = opened.size;
    for (let overlap = Buffer.alloc(0); ;) {
      // A small file gets a small buffer, since its records keep all of that in memory.
      const left = this.size! - this.#bytesRead;
      const room = pool.take(left < 0 ? CHUNK_BYTES : Math.min(left + 1, CHUNK_BYTES));
      const { bytesRead } = await file.read(room, 0, room.length, this.#bytesRead);
      this.#checkWhole(file.fd, bytesRead === 0 ? undefined : overlap);
      if (bytesRead === 0) return;
      // A chunk that ends with a line mostly ends with a record, which then need not be put together from two.
      const length = (bytesRead === CHUNK_BYTES && room.lastIndexOf(10) + 1) || bytesRead;
      this.#bytesRead += length;
      overlap = Buffer.from(room.subarray(Math.max(0, length - OVERLAP_BYTES), length));
      yield room.subarray(0, length);
    }
  }

  /** Throws if the file has been cut short, even if it has grown again. Without an `overlap`, its end has been reached. */
  #checkWhole(fd: number, overlap: Buffer | undefined): void {
    // The files of /proc have no size, and other bytes at each reading.
    if (this.size === 0 || overlap?.length === 0) return;
    if (overlap) {
      const again = Buffer.alloc(overlap.length);
      readSync(fd, again, 0, again.length, this.#bytesRead - again.length);
      if (again.equals(overlap)) return;
    } else if (fstatSync(fd).size >= Math.max(this.size!, this.#bytesRead)) return;
    throw new InputFault(
      'it was truncated or overwritten during the run. Run the job again once nothing else changes it, or read a copy.',
    );
  }

  async *#readStream(encoding: string | undefined): Chunks {
    this.#stream ??= openPipe(this.path!, statSync(this.path!));
    // It holds back the first half of a surrogate pair until the second has come.
    const pairs = new StringDecoder('utf16le');
    for await (const chunk of this.#stream as AsyncIterable<unknown>) {
      const isDecoded = typeof chunk === 'string';
      if (
        isDecoded &&
        (encoding !== undefined || (this.#stream.readableEncoding && chunk.includes('\ufffd')))
      )
        throw new InputFault(
          'it decodes its bytes itself, which loses those that it does not know. Open it without an encoding, and set "encoding" here.',
        );
      const bytes = isDecoded ? Buffer.from(pairs.write(Buffer.from(chunk, 'utf16le'))) : toBuffer(chunk);
      for (let at = 0; at < bytes.length; at += CHUNK_BYTES) {
        this.#bytesRead += Math.min(CHUNK_BYTES, bytes.length - at);
        // A stream may fill its buffer again.
        yield Buffer.from(bytes.subarray(at, at + CHUNK_BYTES));
      }
    }
    const half = pairs.end();
    if (half) yield Buffer.from(half);
  }

  /** It lets go of all that reading took, since a run keeps each of its inputs. */
  async close(): Promise<void> {
    this.#stream?.destroy();
    this.#bytesRead = this.bytesUsed;
    this.#bytesUnpacked = undefined;
    const file = await this.#file?.catch(() => undefined);
    await file?.close();
    this.#file = undefined;
  }
}

function toBuffer(chunk: unknown): Buffer {
  if (ArrayBuffer.isView(chunk)) return Buffer.from(chunk.buffer, chunk.byteOffset, chunk.byteLength);
  throw new InputFault('it gives objects, not bytes. Pass such a stream as "tasks" itself.');
}

const STDIN = /^\/(dev\/(stdin|fd\/0)|proc\/self\/fd\/0)$/;

/**
 * Opens what is no regular file. A file stream would wait for a pipe or a terminal in a thread, which nothing can
 * interrupt and which keeps the process alive, so those are read through the event loop.
 */
function openPipe(path: string, stats: Stats): Readable {
  // A socket cannot be opened by its path.
  if (stats.isSocket() && STDIN.test(path)) return process.stdin;
  if (process.platform === 'win32') return createReadStream(path, { highWaterMark: CHUNK_BYTES });
  const fd = openSync(
    path,
    constants.O_RDONLY | constants.O_NOCTTY | (stats.isFIFO() ? constants.O_NONBLOCK : 0),
  );
  try {
    if (stats.isFIFO()) return new Socket({ fd, readable: true, writable: false });
    return isatty(fd) ? new ReadStream(fd) : createReadStream(path, { fd, highWaterMark: CHUNK_BYTES });
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
