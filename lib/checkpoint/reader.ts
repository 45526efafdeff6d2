import { fstatSync } from 'node:fs';
import { crcOf, readAt, RECORD_HEADER } from './format.js';

const MIN_PAYLOAD = 16;
/** The least that a disk writes or loses at once. */
const SECTOR = 512;

/** A record whose checksums are right. */
export interface StoredRecord {
  /** Where it begins in the file, and where it ends. */
  readonly position: number;
  readonly end: number;
  readonly payload: Buffer;
}

/** Reads the records that a file held when it was opened. It has only a window of the file in memory. */
export class CheckpointReader {
  readonly #size: number;
  #window: Buffer = Buffer.alloc(0);
  #windowAt = 0;
  readonly #room: Buffer | undefined;

  /** If it `lends`, a record is good only until the next is read, which spares the memory for all the windows before. */
  constructor(
    private readonly fd: number,
    private readonly windowBytes: number,
    { lends = false } = {},
  ) {
    this.#room = lends ? Buffer.allocUnsafe(windowBytes) : undefined;
    this.#size = fstatSync(fd).size;
  }

  /** The record that begins at `position`, unless it is torn or damaged. */
  at(position: number): StoredRecord | undefined {
    const end = this.#claimedEnd(position);
    const at = end && this.#load(position, end - position);
    if (end === undefined || at === undefined) return undefined;
    const payload = this.#window.subarray(at + RECORD_HEADER, at + end - position);
    const isWhole = this.#window.readUInt32LE(at + 8) === crcOf(payload, 0, payload.length);
    return isWhole ? { position, end, payload } : undefined;
  }

  /** Like `at`, but it steps over a gap that a power cut has left. */
  next(position: number): StoredRecord | undefined {
    const record = this.at(position);
    if (record) return record;
    const later = this.firstAfter(position);
    return later && this.#hasLostSector(position, later.position) ? later : undefined;
  }

  /** The first good record after the bad bytes at `position`. If there is none, those bytes are a torn tail. */
  firstAfter(position: number): StoredRecord | undefined {
    // A sound header says how far its record goes. What lies before that is a result, even if it looks like a record.
    for (let at = this.#claimedEnd(position) ?? position + 1; at < this.#size; at++) {
      const record = this.at(at);
      if (record) return record;
    }
    return undefined;
  }

  /** A sector that never reached the disk reads as zeros: whole, or from where the file had ended before. */
  #hasLostSector(start: number, end: number): boolean {
    for (let at = start, zeros = 0; at < end; at++) {
      const offset = this.#load(at, 1)!;
      zeros = this.#window[offset] === 0 ? zeros + 1 : 0;
      if (zeros >= SECTOR || (zeros === at + 1 - start && (at + 1) % SECTOR === 0)) return true;
    }
    return false;
  }

  /** Where the record at `position` ends, if its header is sound. */
  #claimedEnd(position: number): number | undefined {
    const at = this.#load(position, RECORD_HEADER);
    if (at === undefined) return undefined;
    const window = this.#window;
    const length = window.readUInt32LE(at);
    const isSound = length >= MIN_PAYLOAD && window.readUInt32LE(at + 4) === crcOf(window, at, at + 4);
    return isSound ? position + RECORD_HEADER + length : undefined;
  }

  /** Gives the offset of these bytes in the window, or nothing if the file ends before they do. */
  #load(position: number, length: number): number | undefined {
    if (position + length > this.#size) return undefined;
    if (position < this.#windowAt || position + length > this.#windowAt + this.#window.length) {
      const room = length <= this.windowBytes ? this.#room : undefined;
      this.#window = readAt(this.fd, position, Math.max(length, this.windowBytes), room);
      this.#windowAt = position;
    }
    // The window is too short if another program has cut the file since it was opened.
    return length <= this.#window.length ? position - this.#windowAt : undefined;
  }
}
