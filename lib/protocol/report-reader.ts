import { getIndex, viewOf } from '../codec/integers.js';
import { readValue } from '../codec/read-value.js';
import { checksum, ENTRY_HEADER, Kind, STARTS_NEXT } from './entries.js';
import { FRAME_HEADER, FrameReader } from './frames.js';
import type { Report } from './messages.js';

export interface ReportListener {
  /** The first task of the batch that has no outcome yet has started. */
  started(): void;
  /** The bytes are only valid during the call. */
  succeeded(index: number, bytes: Buffer, start: number, end: number): void;
  reported(report: Report): void;
}

/** Reads a worker's entries in the parent. It gives each once and in order, whether from a frame or from the journal. */
export class ReportReader {
  readonly frames: FrameReader;
  readonly #listener: ReportListener;
  /** How many bytes of the next frame have been given already, from the journal. */
  #readAhead = 0;

  constructor(listener: ReportListener) {
    this.#listener = listener;
    this.frames = new FrameReader((body) => {
      const known = this.#readAhead;
      this.#readAhead = 0;
      const view = viewOf(body);
      for (let at = known; at < body.length;) at = this.#deliver(body, view, at);
    });
  }

  /** Gives the new entries in a copy of the journal. If that holds any frame but the next to arrive, its checksums fail. */
  readJournal(journal: Buffer): void {
    const bytes = journal.subarray(FRAME_HEADER + this.#readAhead);
    const view = viewOf(bytes);
    for (let at = 0; at + ENTRY_HEADER <= bytes.length;) {
      const end = at + view.getUint32(at, true);
      if (end < at + ENTRY_HEADER || end > bytes.length) return;
      if (view.getInt32(at + 4, true) !== checksum(view, at, end, this.frames.count)) return;
      this.#readAhead += end - at;
      at = this.#deliver(bytes, view, at);
    }
  }

  #deliver(bytes: Buffer, view: DataView, start: number): number {
    const end = start + view.getUint32(start, true);
    const body = start + ENTRY_HEADER;
    if (end < body || end > bytes.length) throw new Error('something else wrote to its channel');
    const flags = view.getUint8(start + 8);
    const kind = flags & ~STARTS_NEXT;
    if (kind === Kind.Result) this.#listener.succeeded(getIndex(view, body), bytes, body + 8, end);
    else if (kind === Kind.Report) this.#listener.reported(readValue(bytes, body) as Report);
    else if (kind === Kind.End)
      this.#listener.reported({
        type: 'ended',
        startedCount: view.getFloat64(body, true),
        elapsedMs: view.getFloat64(body + 8, true),
      });
    if (flags & STARTS_NEXT) this.#listener.started();
    return end;
  }
}
