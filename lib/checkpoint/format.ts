import { fstatSync, readSync, writeSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import type { ByteWriter } from '../codec/byte-writer.js';

// docs/checkpoint-format.md describes these bytes.

export const VERSION = 3;
export const MAGIC = Buffer.from('\x89FRCKPT\n', 'latin1');
/** What the checkpoint of a `write` begins with, which is another kind of file. */
export const WRITE_MAGIC = Buffer.from('\x89FRWRIT\n', 'latin1');
export const PREAMBLE = Buffer.concat([MAGIC, Buffer.from([VERSION, 0, 0, 0])]);
/** The payload's length, the checksum of that length, and the checksum of the payload. */
export const RECORD_HEADER = 12;
/** A payload starts with a task's index, or with one of these in its place. */
export const RecordKind = { Stretch: -1, KeyedSuccess: -2 } as const;
const MIN_PAYLOAD = 16;
/** The least that a disk writes or loses at once. */
const SECTOR = 512;

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => ~crc32(Uint8Array.of(byte), 0xffffffff));

function crcOf(bytes: Buffer, start: number, end: number): number {
  // For a few bytes, the call into zlib costs more than the sum.
  if (end - start > 96) return crc32(bytes.subarray(start, end));
  let crc = -1;
  for (let at = start; at < end; at++) crc = (CRC_TABLE[(crc ^ (bytes[at] ?? 0)) & 255] ?? 0) ^ (crc >>> 8);
  return ~crc >>> 0;
}

/** Fills in the header that was claimed before the last `length` bytes. */
export function sealRecord({ bytes, view, end }: ByteWriter, length: number): void {
  const start = end - length - RECORD_HEADER;
  view.setUint32(start, length, true);
  view.setUint32(start + 4, crcOf(bytes, start, start + 4), true);
  view.setUint32(start + 8, crcOf(bytes, end - length, end), true);
}

export function appendRecord(out: ByteWriter, payload: Buffer): void {
  out.claim(RECORD_HEADER);
  out.append(payload);
  sealRecord(out, payload.length);
}

export function readAt(fd: number, position: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  let filled = 0;
  for (let count = -1; filled < length && count !== 0; filled += count) {
    count = readSync(fd, bytes, filled, length - filled, position + filled);
  }
  return bytes.subarray(0, filled);
}

export function writeAt(fd: number, bytes: Buffer, position: number): void {
  for (let sent = 0; sent < bytes.length;)
    sent += writeSync(fd, bytes, sent, bytes.length - sent, position + sent);
}

/** Walks the records of a file through a window, so that its size does not matter. */
export class RecordScanner {
  /** After `next` has given true, the payload lies in `bytes`, from `start` to `end`. */
  bytes: Buffer = Buffer.alloc(0);
  start = 0;
  end = 0;
  /** Where the last good record begins in the file, and where it ends. */
  recordAt = 0;
  position = PREAMBLE.length;
  readonly #fd: number;
  readonly #size: number;
  #windowAt = 0;

  constructor(fd: number) {
    this.#fd = fd;
    this.#size = fstatSync(fd).size;
  }

  /** Gives false at the end, at a torn tail, and at damage. It steps over the gaps that a power cut leaves. */
  next(): boolean {
    if (this.#take(this.position)) return true;
    const later = this.#findLaterRecord();
    return later !== undefined && this.#hasLostSector(this.position, later) && this.#take(later);
  }

  /** Ask this once `next` has given false. Bad bytes are damage, and not a torn tail, if a good record follows them. */
  get isDamaged(): boolean {
    return this.#findLaterRecord() !== undefined;
  }

  #take(position: number): boolean {
    const end = this.#claimedEnd(position);
    if (end === undefined || !this.#isWhole(position, end)) return false;
    this.recordAt = position;
    this.position = end;
    return true;
  }

  #findLaterRecord(): number | undefined {
    for (
      let at = this.#claimedEnd(this.position) ?? this.position + 1;
      at + RECORD_HEADER <= this.#size;
      at++
    ) {
      const end = this.#claimedEnd(at);
      if (end !== undefined && this.#isWhole(at, end)) return at;
    }
    return undefined;
  }

  /** A sector that never reached the disk reads as zeros: whole, or from where the file had ended before. */
  #hasLostSector(start: number, end: number): boolean {
    for (let at = start, zeros = 0; at < end; at++) {
      const offset = this.#load(at, 1);
      zeros = this.bytes[offset] === 0 ? zeros + 1 : 0;
      if (zeros >= SECTOR || (zeros === at + 1 - start && (at + 1) % SECTOR === 0)) return true;
    }
    return false;
  }

  #claimedEnd(position: number): number | undefined {
    if (position + RECORD_HEADER > this.#size) return undefined;
    const at = this.#load(position, RECORD_HEADER);
    const length = this.bytes.readUInt32LE(at);
    const isSound =
      length >= MIN_PAYLOAD && this.bytes.readUInt32LE(at + 4) === crcOf(this.bytes, at, at + 4);
    return isSound ? position + RECORD_HEADER + length : undefined;
  }

  #isWhole(position: number, end: number): boolean {
    if (end > this.#size) return false;
    const at = this.#load(position, end - position);
    this.start = at + RECORD_HEADER;
    this.end = at + end - position;
    return this.bytes.readUInt32LE(at + 8) === crcOf(this.bytes, this.start, this.end);
  }

  #load(position: number, length: number): number {
    if (position < this.#windowAt || position + length > this.#windowAt + this.bytes.length) {
      this.bytes = readAt(this.#fd, position, Math.max(length, 256 * 1024));
      this.#windowAt = position;
    }
    return position - this.#windowAt;
  }
}
