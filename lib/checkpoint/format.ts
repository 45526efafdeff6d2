import { readSync, writeSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import type { ByteWriter } from '../codec/byte-writer.js';

// docs/checkpoint-format.md describes these bytes.

export const VERSION = 3;
/** The same records, which hold the table of an `incremental` job. Other jobs go on writing the version before. */
export const INCREMENTAL_VERSION = 4;
export const MAGIC = Buffer.from('\x89FRCKPT\n', 'latin1');
/** What the checkpoint of a `write` begins with, which is another kind of file. */
export const WRITE_MAGIC = Buffer.from('\x89FRWRIT\n', 'latin1');
export const PREAMBLE = Buffer.concat([MAGIC, Buffer.from([VERSION, 0, 0, 0])]);
/** The payload's length, the checksum of that length, and the checksum of the payload. */
export const RECORD_HEADER = 12;
/** A payload starts with a task's index, or with one of these in its place. */
export const RecordKind = { Epoch: -1, KeyedSuccess: -2 } as const;

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => ~crc32(Uint8Array.of(byte), 0xffffffff));

export function crcOf(bytes: Buffer, start: number, end: number): number {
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

/** Gives fewer bytes if the file ends first. */
export function readAt(
  fd: number,
  position: number,
  length: number,
  bytes: Buffer = Buffer.allocUnsafe(length),
): Buffer {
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
