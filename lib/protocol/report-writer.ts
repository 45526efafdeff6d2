import { ByteWriter } from '../codec/byte-writer.js';
import { setIndex } from '../codec/integers.js';
import type { OnLoss } from '../codec/loss.js';
import { writeValue } from '../codec/write-value.js';
import { checksum, ENTRY_HEADER, Kind, STARTS_NEXT } from './entries.js';
import { FRAME_HEADER, writeFrameHeader } from './frames.js';
import type { Report } from './messages.js';
import { JOURNAL_BYTES } from './scratch.js';

/** A larger one is sent sooner than its checksum is worked out. */
const MAX_JOURNALED_ENTRY = 16 * 1024;

/** Where a worker's entries go. Each call returns once the bytes would survive its death. */
export interface ReportTransport {
  send(bytes: Buffer): void;
  /** Gives the body's position in the bulk area, or 0 if it has to be sent. */
  putInBulk(body: readonly Buffer[], length: number): number;
  /** Writes these bytes at the same position. Gives false if there is no journal, or the write fell short. */
  journal(bytes: Buffer, start: number, end: number): boolean;
}

/** The worker's end. An entry is first staged, then either committed or sent. */
export class ReportWriter {
  readonly #out = new ByteWriter(64 * 1024);
  readonly #transport: ReportTransport;
  #frameNumber = 0;
  /** The journal as memory. A frame that is built there needs no call to be recorded. */
  #mapping: Buffer | undefined;
  /** Where the staged entry starts, or the next one will. */
  #staged = FRAME_HEADER;
  /** The bytes of all frames sent so far. */
  sentBytes = 0;

  constructor(transport: ReportTransport) {
    this.#transport = transport;
    this.#out.claim(FRAME_HEADER);
  }

  /** Call it only when all has been sent. */
  buildFramesIn(mapping: Buffer): void {
    this.#mapping = mapping;
    this.#beginFrame();
  }

  /** Throws, leaving nothing staged, if the value cannot be cloned. */
  stageResult(index: number, value: unknown, onLoss?: OnLoss, write = writeValue): void {
    const offset = this.#begin(Kind.Result, 8);
    setIndex(this.#out.view, offset, index);
    try {
      write(this.#out, value, onLoss);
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

  /** In one entry, makes the staged outcome durable and says whether the next task starts. */
  commit(startsNext: boolean): void {
    const start = this.#staged;
    if (this.#out.end === start) {
      if (!startsNext) return;
      this.#begin(Kind.Start, 0);
    }
    this.#seal(startsNext);
    const { bytes, view, end } = this.#out;
    if (end - start <= MAX_JOURNALED_ENTRY && end <= JOURNAL_BYTES) {
      view.setInt32(start + 4, checksum(view, start, end, this.#frameNumber), true);
      if (this.#mapping ? bytes === this.#mapping : this.#transport.journal(bytes, start, end)) return;
    }
    this.#sendFrame();
  }

  /** Sends `report` now, after all that came before it. */
  send(report: Report): void {
    if (this.#out.end > this.#staged) this.#seal(false);
    this.stage(report);
    this.#seal(false);
    this.#sendFrame();
  }

  #begin(kind: number, size: number): number {
    const offset = this.#out.claim(ENTRY_HEADER + size);
    this.#out.bytes[offset + 8] = kind;
    return offset + ENTRY_HEADER;
  }

  #seal(startsNext: boolean): void {
    const { view, end } = this.#out;
    const start = this.#staged;
    view.setUint32(start, end - start, true);
    if (startsNext) view.setUint8(start + 8, view.getUint8(start + 8) | STARTS_NEXT);
    this.#staged = end;
  }

  #sendFrame(): void {
    const out = this.#out;
    const length = out.end - FRAME_HEADER;
    const bulkPosition = this.#transport.putInBulk([out.bytes.subarray(FRAME_HEADER, out.end)], length);
    writeFrameHeader(out.bytes, length, this.#frameNumber++, bulkPosition);
    this.#transport.send(out.bytes.subarray(0, bulkPosition ? FRAME_HEADER : out.end));
    this.sentBytes += length;
    this.#beginFrame();
  }

  #beginFrame(): void {
    const out = this.#out;
    out.rewind(this.#mapping);
    out.claim(FRAME_HEADER);
    this.#staged = FRAME_HEADER;
  }
}
