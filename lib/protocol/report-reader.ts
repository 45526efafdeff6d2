import { viewOf } from '../codec/integers.js';
import { readValue } from '../codec/read-value.js';
import { FramePart, PART_HEADER } from './frames.js';
import { Entry, type JournalCursor, readEntry } from './journal.js';
import type { Report } from './messages.js';
import { Results, ResultsWriter } from './results.js';

export interface ReportListener {
  /** Whether the worker is now in a task: the one after those that have an outcome, and `foldedCount` more. */
  setRunning(isRunning: boolean, foldedCount: number): void;
  /** The batch's next tasks have succeeded. The bytes are only valid during the call. */
  completed(results: Results): void;
  reported(report: Report): void;
}

/** Reads a worker's news in the parent. It gives each outcome once and in order, whether from a frame or from the journal. */
export class ReportReader {
  /** How many frames it has read. */
  frameCount = 0;
  /** How far the journal has been read, and how many outcomes of the next frame it has given. */
  #journalOffset = 0;
  #knownCount = 0;

  constructor(private readonly listener: ReportListener) {}

  /** Gives the new entries in a copy of the journal. If that is about any frame but the next to arrive, its checksums fail. */
  readJournal(journal: Buffer): void {
    const { listener } = this;
    const view = viewOf(journal);
    const range = new ResultsWriter();
    let cursor: JournalCursor | undefined;
    for (let entry; (entry = readEntry(view, this.#journalOffset, this.frameCount));) {
      const { kind, sums, start, end } = entry;
      this.#journalOffset = entry.next;
      cursor = entry.cursor;
      if (kind === Entry.Nothing) continue;
      const total = kind === Entry.Total ? Results.decode(journal, view, start, end) : undefined;
      this.#knownCount += total?.count ?? 1;
      if (range.count > 0 && (total || kind === Entry.Report || !range.accepts(sums)))
        listener.completed(range.take());
      if (total) listener.completed(total);
      else if (kind === Entry.Report) listener.reported(readValue(journal, start) as Report);
      else range.append(journal, start, end, sums);
    }
    if (range.count > 0) listener.completed(range.take());
    if (cursor !== undefined) this.#moveTo(cursor);
  }

  readFrame(body: Buffer): void {
    this.frameCount++;
    const { listener } = this;
    const view = viewOf(body);
    let knownCount = this.#knownCount;
    this.#journalOffset = this.#knownCount = 0;
    for (let at = 4, end; at < body.length; at = end) {
      end = at + view.getUint32(at, true);
      const start = at + PART_HEADER;
      if (end < start || end > body.length) throw new Error('something else wrote to its channel');
      const kind = view.getUint8(at + 4);
      if (kind === FramePart.Results) {
        const results = Results.decode(body, view, start, end);
        if (knownCount < results.count) listener.completed(results.slice(Math.max(0, knownCount)));
        knownCount -= results.count;
      } else if (knownCount-- > 0) continue;
      else if (kind === FramePart.Report) listener.reported(readValue(body, start) as Report);
      else {
        const startedCount = view.getFloat64(start, true);
        listener.reported({ type: 'ended', startedCount, elapsedMs: view.getFloat64(start + 8, true) });
      }
    }
    this.#moveTo(view.getUint32(0, true));
  }

  #moveTo(cursor: JournalCursor): void {
    this.listener.setRunning((cursor & 1) === 1, cursor >>> 1);
  }
}
