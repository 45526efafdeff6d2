import { ByteWriter } from '../codec/byte-writer.js';
import { setIndex } from '../codec/integers.js';
import type { OnLoss } from '../codec/loss.js';
import { writeValue } from '../codec/write-value.js';
import { checksum, ENTRY_HEADER, JOURNAL_BYTES, Kind, STARTS_NEXT } from './entries.js';
import { FRAME_HEADER, writeFrameHeader } from './frames.js';
import type { Report } from './messages.js';

/** A larger entry is sent at once, since that takes less time than working out its checksum for the journal. */
const MAX_JOURNALED_ENTRY = 16 * 1024;

/** Where a worker's entries go. Each call returns once the bytes would survive its death. */
export interface ReportTransport {
  send(bytes: Buffer): void;
  /** Writes these bytes at the same position. Gives false if there is no journal, or the write fell short. */
  journal(bytes: Buffer, start: number, end: number): boolean;
}

/**
 * Writes a worker's entries. An entry is first staged: encoded, but lost if the worker crashes now. Then it is either
 * committed to the journal, to go with a later frame, or sent.
 */
export class ReportWriter {
  readonly #out = new ByteWriter(64 * 1024);
  readonly #transport: ReportTransport;
  #frameNumber = 0;
  /** The journal, mapped into memory. A frame that is built there is in the journal without a system call. */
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
    if (report.type === 'ended' && !report.retiresFor && !report.slowest) {
      const offset = this.#begin(Kind.End, 16);
      this.#out.view.setFloat64(offset, report.startedCount, true);
      this.#out.view.setFloat64(offset + 8, report.elapsedMs, true);
    } else {
      this.#begin(Kind.Report, 0);
      writeValue(this.#out, report);
    }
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
    writeFrameHeader(out.bytes, length, this.#frameNumber++);
    this.#transport.send(out.bytes.subarray(0, out.end));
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
