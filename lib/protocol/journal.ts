import { ByteWriter } from './byte-writer.js';
import { FRAME_HEADER, FrameReader, KEPT_BODY, writeFrameHeader } from './frames.js';
import type { Report } from './messages.js';
import { readValue } from './read-value.js';
import { getIndex, getInt32, getUint32, setIndex, setInt32 } from './integers.js';
import { writeBufferHead, writeValue } from './write-value.js';

// All that a worker says is one sequence of entries, which it sends in frames. The journal holds the
// entries of the frame that is not sent yet, so the parent can read them early, or after a death.
//
// An entry is its own length (u32), a checksum (i32), a kind (u8) and a body. The checksum is seeded
// with the frame's number, so neither a torn entry nor one left from an earlier frame passes.

const ENTRY_HEADER = 9;
const Kind = { Mark: 0, Result: 1, Report: 2 } as const;
/** Added to a kind: after this entry, the batch's next task starts. */
const STARTS_NEXT = 0x80;

export const JOURNAL_BYTES = 256 * 1024;
const MAX_JOURNALED_ENTRY = 16 * 1024;

function checksum(bytes: Buffer, start: number, end: number, frameNumber: number): number {
  let hash = Math.imul(frameNumber + 1, 0x9e3779b1) ^ (end - start);
  let at = start + 8;
  for (; at + 4 <= end; at += 4) hash = mix(hash, getInt32(bytes, at));
  for (; at < end; at++) hash = mix(hash, bytes[at] ?? 0);
  return hash;
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x85ebca6b);
  return product ^ (product >>> 15);
}

function isLargeBuffer(value: unknown): value is Buffer {
  return (
    typeof value === 'object' &&
    ArrayBuffer.isView(value) &&
    Buffer.isBuffer(value) &&
    value.length > JOURNAL_BYTES
  );
}

/** Where a worker's entries go. Both calls return once the bytes would survive its death. */
export interface Outlet {
  send(frame: Buffer): void;
  /** Gives false if there is no journal, or the write fell short. */
  journal(bytes: Buffer, start: number, length: number, position: number): boolean;
}

/** The worker's end. An entry is first staged, then either committed or sent. */
export class ReportWriter {
  readonly #out = new ByteWriter(64 * 1024);
  readonly #outlet: Outlet;
  #frameNumber = 0;
  /** Where the staged entry starts, or the next one will. */
  #staged = FRAME_HEADER;
  /** The bytes of all frames sent so far. */
  sentBytes = 0;

  constructor(outlet: Outlet) {
    this.#outlet = outlet;
    this.#out.claim(FRAME_HEADER);
  }

  /** Throws, leaving nothing staged, if the value cannot be cloned. A large buffer is sent at once. */
  stageResult(index: number, value: unknown): void {
    const isLarge = isLargeBuffer(value);
    if (isLarge && this.#staged > FRAME_HEADER) this.#flush();
    const offset = this.#begin(Kind.Result, 8);
    setIndex(this.#out.bytes, offset, index);
    try {
      if (isLarge) this.#sendBuffer(value);
      else writeValue(this.#out, value);
    } catch (error) {
      this.discardStaged();
      throw error;
    }
  }

  stage(report: Report): void {
    this.#begin(Kind.Report, 0);
    writeValue(this.#out, report);
  }

  discardStaged(): void {
    this.#out.end = this.#staged;
  }

  /** In one write, makes the staged entry durable and says whether the next task starts. */
  commit(startsNext: boolean): void {
    const start = this.#staged;
    if (this.#out.end === start) {
      if (!startsNext) return;
      this.#begin(Kind.Mark, 0);
    }
    this.#seal(startsNext);
    const { bytes, end } = this.#out;
    if (end - start <= MAX_JOURNALED_ENTRY && end <= JOURNAL_BYTES) {
      setInt32(bytes, start + 4, checksum(bytes, start, end, this.#frameNumber));
      if (this.#outlet.journal(bytes, start, end - start, start - FRAME_HEADER)) return;
    }
    this.#flush();
  }

  /** Sends `report` now, after all that came before it. */
  send(report: Report): void {
    if (this.#out.end > this.#staged) this.#seal(false);
    this.stage(report);
    this.#seal(false);
    this.#flush();
  }

  /** In a frame of its own, so that neither side has to copy it. */
  #sendBuffer(buffer: Buffer): void {
    const out = this.#out;
    writeBufferHead(out, buffer);
    setInt32(out.bytes, this.#staged, out.end - this.#staged + buffer.length);
    this.#flush(buffer);
  }

  #begin(kind: number, size: number): number {
    const offset = this.#out.claim(ENTRY_HEADER + size);
    this.#out.bytes[offset + 8] = kind;
    return offset + ENTRY_HEADER;
  }

  #seal(startsNext: boolean): void {
    const { bytes, end } = this.#out;
    const start = this.#staged;
    setInt32(bytes, start, end - start);
    if (startsNext) bytes[start + 8] = (bytes[start + 8] ?? 0) | STARTS_NEXT;
    this.#staged = end;
  }

  #flush(tail?: Buffer): void {
    const out = this.#out;
    const length = out.end + (tail?.length ?? 0);
    writeFrameHeader(out.bytes, length - FRAME_HEADER + (tail ? KEPT_BODY : 0), this.#frameNumber++);
    this.#outlet.send(out.written());
    if (tail) this.#outlet.send(tail);
    this.sentBytes += length;
    out.rewind();
    out.claim(FRAME_HEADER);
    this.#staged = FRAME_HEADER;
  }
}

export interface ReportListener {
  /** The first task of the batch that has no outcome yet has started. */
  started(): void;
  /** The bytes are only valid during the call. */
  succeeded(index: number, bytes: Buffer, start: number, end: number): void;
  reported(report: Report): void;
}

/** The parent's end. Gives every entry once and in order, whether from the channel or the journal. */
export class ReportReader {
  readonly frames = new FrameReader((body) => {
    const known = this.#readAhead;
    this.#readAhead = 0;
    for (let at = known; at < body.length;) at = this.#deliver(body, at);
  });
  readonly #listener: ReportListener;
  #readAhead = 0;

  constructor(listener: ReportListener) {
    this.#listener = listener;
  }

  /** `read` gives the journal's bytes from a position on. */
  readJournal(read: (position: number) => Buffer): void {
    const bytes = read(this.#readAhead);
    for (let at = 0; at + ENTRY_HEADER <= bytes.length;) {
      const end = at + getUint32(bytes, at);
      if (end < at + ENTRY_HEADER || end > bytes.length) return;
      if (getInt32(bytes, at + 4) !== checksum(bytes, at, end, this.frames.count)) return;
      this.#readAhead += end - at;
      at = this.#deliver(bytes, at);
    }
  }

  #deliver(bytes: Buffer, start: number): number {
    const end = start + getUint32(bytes, start);
    const body = start + ENTRY_HEADER;
    if (end < body || end > bytes.length) throw new Error('something else wrote to its channel');
    const flags = bytes[start + 8] ?? 0;
    const kind = flags & ~STARTS_NEXT;
    if (kind === Kind.Result) this.#listener.succeeded(getIndex(bytes, body), bytes, body + 8, end);
    else if (kind === Kind.Report) this.#listener.reported(readValue(bytes, body) as Report);
    if (flags & STARTS_NEXT) this.#listener.started();
    return end;
  }
}
