import { ByteWriter } from '../codec/byte-writer.js';
import { writeValue } from '../codec/write-value.js';
import { FRAME_HEADER, FramePart, PART_HEADER, writeFrameHeader } from './frames.js';
import { cursorOf, Entry, JournalWriter, type WriteJournal } from './journal.js';
import type { Report } from './messages.js';
import { MANY_RESULTS, type Results, ResultsWriter, type Sums } from './results.js';

/** Where a worker's reports go. Each call returns once the bytes would survive its death. */
export interface ReportTransport {
  send(bytes: Buffer): void;
  readonly journal: WriteJournal;
}

/** Writes a result. It gives sums if that is finished text. */
export interface ResultEncoder {
  encode(out: ByteWriter): Sums | undefined;
}

/**
 * Writes what a worker tells the parent. An outcome is first staged: encoded, but lost if the worker crashes now. Then it
 * is committed to the journal, to go with a later frame, or else sent. Results that follow one another form one range.
 */
export class ReportWriter {
  readonly journal: JournalWriter;
  /** The bytes of all frames sent so far. */
  sentBytes = 0;
  readonly #out = new ByteWriter(64 * 1024);
  readonly #results = new ResultsWriter(this.#out);
  #frameNumber = 0;
  /** Where the last part of the frame begins, and how far the frame is committed. */
  #partAt = 0;
  #committed = 0;
  /** What is staged, where its body begins, and its sums. */
  #staged: number = Entry.Nothing;
  #stagedAt = 0;
  #sums: Sums | undefined;
  #isRunning = false;
  /** How many results are only in the worker's total, and what the staged outcome adds to that. */
  #foldedCount = 0;
  #foldedChange = 0;

  constructor(private readonly transport: ReportTransport) {
    this.journal = new JournalWriter(transport.journal);
    this.#beginFrame();
  }

  /** Throws, leaving nothing staged, if the result cannot be encoded. */
  stageResult(result: ResultEncoder): void {
    const out = this.#out;
    if (this.#results.count === 0) this.#beginRange();
    this.#stagedAt = out.end;
    try {
      this.#sums = result.encode(out);
    } catch (error) {
      this.discardStaged();
      throw error;
    }
    this.#staged = this.#sums ? Entry.Text : Entry.Result;
    if (!this.#results.accepts(this.#sums)) this.#moveToNewRange();
  }

  /** The task has succeeded, but its outcome will come with a total. */
  stageFolded(): void {
    this.#foldedChange = 1;
  }

  /** Stages the failure with which the worker's total is lost. Its tasks count as folded until that is committed. */
  stageLostTotal(report: Report): void {
    this.stage(report);
    this.#foldedChange = -this.#foldedCount;
  }

  stage(report: Report): void {
    this.#endRange();
    const out = this.#out;
    const isBare = report.type === 'ended' && !report.recycleFor && !report.slowest;
    this.#beginPart(isBare ? FramePart.End : FramePart.Report);
    this.#stagedAt = out.end;
    if (isBare) {
      const at = out.claim(16);
      out.view.setFloat64(at, report.startedCount, true);
      out.view.setFloat64(at + 8, report.elapsedMs, true);
    } else writeValue(out, report);
    this.#endPart();
    this.#staged = Entry.Report;
    this.#sums = undefined;
  }

  discardStaged(): void {
    this.#out.end = this.#committed;
    this.#staged = Entry.Nothing;
    this.#foldedChange = 0;
  }

  /** In one step, makes the staged outcome durable and says whether the batch's next task is running. */
  commit(isRunning: boolean): void {
    const kind = this.#staged;
    if (kind === Entry.Nothing && this.#foldedChange === 0 && isRunning === this.#isRunning) return;
    this.#out.reserve(3);
    const { view, end } = this.#out;
    const hasBody = kind !== Entry.Nothing;
    this.#keepStaged();
    this.#isRunning = isRunning;
    const start = hasBody ? this.#stagedAt : end;
    if (
      !this.journal.append(
        kind,
        cursorOf(isRunning, this.#foldedCount),
        view,
        start,
        end,
        hasBody ? this.#sums : undefined,
      )
    )
      this.#sendFrame();
  }

  /** Sends `report` now, after all that came before it. */
  send(report: Report): void {
    if (this.#staged !== Entry.Nothing || this.#foldedChange !== 0 || report.type === 'ended')
      this.#isRunning = false;
    this.#keepStaged();
    this.stage(report);
    this.#keepStaged();
    this.#sendFrame();
  }

  /** Commits the outcome of all the tasks that were folded. Nothing may be staged. */
  commitTotal(total: Results): void {
    this.#beginPart(FramePart.Results);
    this.#stagedAt = this.#out.claim(total.encodedSize);
    total.encode(this.#out.bytes.subarray(this.#stagedAt, this.#out.end));
    this.#endPart();
    this.#staged = Entry.Total;
    this.#sums = undefined;
    this.#foldedCount = 0;
    this.commit(this.#isRunning);
  }

  /** Sends what is committed, if that ends in many results. Nothing may be staged. */
  sendIfMany(): void {
    if (this.#results.count >= MANY_RESULTS) this.#sendFrame();
  }

  #keepStaged(): void {
    this.#foldedCount += this.#foldedChange;
    this.#foldedChange = 0;
    if (this.#staged === Entry.Result || this.#staged === Entry.Text) this.#results.add(this.#sums);
    this.#staged = Entry.Nothing;
    this.#committed = this.#out.end;
  }

  #beginRange(): void {
    this.#beginPart(FramePart.Results);
    this.#results.begin();
  }

  #endRange(): void {
    if (this.#results.count === 0) return;
    this.#results.end();
    this.#endPart();
    this.#committed = this.#out.end;
  }

  /** A range holds results of one kind, which is known only once a result has been written. */
  #moveToNewRange(): void {
    const out = this.#out;
    const result = Buffer.from(out.bytes.subarray(this.#stagedAt, out.end));
    out.end = this.#stagedAt;
    this.#endRange();
    this.#beginRange();
    this.#stagedAt = out.end;
    out.append(result);
  }

  #beginPart(kind: number): void {
    this.#partAt = this.#out.claim(PART_HEADER);
    this.#out.bytes[this.#partAt + 4] = kind;
  }

  #endPart(): void {
    this.#out.view.setUint32(this.#partAt, this.#out.end - this.#partAt, true);
  }

  #sendFrame(): void {
    this.#endRange();
    const out = this.#out;
    const length = out.end - FRAME_HEADER;
    writeFrameHeader(out.bytes, length, this.#frameNumber++);
    out.view.setUint32(FRAME_HEADER, cursorOf(this.#isRunning, this.#foldedCount), true);
    this.transport.send(out.bytes.subarray(0, out.end));
    this.sentBytes += length;
    this.journal.clear(this.#frameNumber);
    this.#beginFrame();
  }

  #beginFrame(): void {
    this.#out.rewind();
    this.#out.claim(FRAME_HEADER + 4);
    this.#committed = this.#out.end;
  }
}
