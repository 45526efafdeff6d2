import { closeSync, existsSync, lstatSync, openSync, readSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { types } from 'node:util';
import type { ByteWriter } from '../codec/byte-writer.js';
import { orUndefined } from '../codec/or-undefined.js';
import type { Encoder } from '../protocol/callable.js';
import type { Sums } from '../protocol/results.js';
import type { EncodedTask } from '../protocol/tasks.js';
import { checkWellFormed, describeKind, FormatError } from './format-error.js';
import { type MirroredFormat, outputNameOf, stagedNameOf, type StagedResult } from './mirrored.js';
import { writeRecord } from './sections.js';

const REMEDY =
  "Return the file's content as a string or bytes, or else write to context.outputPath and return nothing";

/** Has each result end up as a staged file, and tells the parent only of that. */
export class FileEncoder implements Encoder {
  readonly subject = 'output';
  /** Of the latest task. */
  #path = '';

  constructor(private readonly format: MirroredFormat) {
    if (!existsSync(format.staging))
      throw new Error(
        `it cannot see ${format.staging}. With "mirrored", every host needs the client's disk, under the same path`,
      );
  }

  readonly outputPathOf = (input: string, { index, attempt }: EncodedTask): string => {
    const name = outputNameOf(basename(input), this.format.name);
    const pathOf = (number: number): string => join(this.format.staging, stagedNameOf(name, index, number));
    // What an earlier attempt has left may be large.
    if (attempt > 1) orUndefined(() => rmSync(pathOf(attempt - 1), { force: true, recursive: true }));
    return (this.#path = pathOf(attempt));
  };

  encode(out: ByteWriter, result: unknown): Sums {
    let staged: StagedResult | undefined;
    try {
      staged = result === undefined ? this.#written() : this.#write(bytesOf(result));
    } catch (error) {
      if (error instanceof FormatError) throw error;
      // A full disk is no fault of this task, so the parent ends the run.
      const { message, code } = error as NodeJS.ErrnoException;
      staged = { error: { message, code } };
    }
    if (staged) writeRecord(out, JSON.stringify(staged));
    return { written: staged ? 1 : 0, low: 0, high: 0 };
  }

  #write(bytes: Uint8Array): StagedResult {
    try {
      writeFileSync(this.#path, bytes, { flag: 'wx' });
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
      throw new FormatError(
        `the action has both written to context.outputPath and returned a content. ${REMEDY}`,
      );
    }
    return { length: bytes.length, crc: this.format.hasChecksums ? crc32(bytes, 0) : 0 };
  }

  #written(): StagedResult | undefined {
    const stats = lstatSync(this.#path, { throwIfNoEntry: false });
    // Without its folder, a file that is missing says nothing.
    if (!stats) return void lstatSync(this.format.staging);
    if (!stats.isFile())
      throw new FormatError(`context.outputPath has been made a folder or a link. ${REMEDY}`);
    return { length: stats.size, crc: this.format.hasChecksums ? checksumOf(this.#path, stats.size) : 0 };
  }
}

function bytesOf(result: unknown): Uint8Array {
  if (typeof result === 'string') return Buffer.from(checkWellFormed(result));
  if (ArrayBuffer.isView(result)) return new Uint8Array(result.buffer, result.byteOffset, result.byteLength);
  if (types.isAnyArrayBuffer(result)) return new Uint8Array(result);
  throw new FormatError(`it is ${describeKind(result)}. ${REMEDY}`);
}

/** Most workers never need zlib, which takes a while to load. */
function crc32(bytes: Uint8Array, before: number): number {
  return bytes.length === 0 ? before : process.getBuiltinModule('node:zlib').crc32(bytes, before);
}

function checksumOf(path: string, size: number): number {
  const [fd, room] = [openSync(path, 'r'), Buffer.allocUnsafe(Math.min(size + 1, 1024 * 1024))];
  try {
    let crc = 0;
    for (let count; (count = readSync(fd, room)) > 0;) crc = crc32(room.subarray(0, count), crc);
    return crc;
  } finally {
    closeSync(fd);
  }
}
