import { Socket } from 'node:net';
import { FrameReader } from '../lib/protocol/frames.js';
import { type Command, decodeCommand, Fd, type JournalUse, type Report } from '../lib/protocol/messages.js';
import { ReportWriter } from '../lib/protocol/report-writer.js';
import { Journal } from './journal.js';
import { die, now } from './process.js';
import { SpinWait } from './spin-wait.js';

// Taken before any action can replace them.
const { readSync, writeSync } = process.getBuiltinModule('node:fs');

const MIN_REUSED_BYTES = 16 * 1024;
const MAX_REUSED_BYTES = 8 * 1024 * 1024;

/**
 * The worker's end of its IPC sockets. Reports are written with blocking calls: unlike
 * `process.send`, they are out before the next line runs, whatever their size.
 */
export class Channel {
  readonly reports = new ReportWriter({
    send: (frame) => {
      try {
        for (let sent = 0; sent < frame.length;) sent += writeSync(Fd.Reports, frame, sent);
      } catch {
        die();
      }
    },
    journal: (bytes, start, end) => this.#journal.write(bytes, start, end),
  });
  #journal = new Journal();
  readonly #spinWait = new SpinWait(now);
  readonly #chunk = Buffer.allocUnsafe(4096);
  #reused = Buffer.alloc(0);
  readonly #frames: FrameReader;

  constructor(onCommand: (command: Command, payload: Buffer) => void) {
    const frames = (this.#frames = new FrameReader(
      (body) => onCommand(...decodeCommand(body)),
      (length) => this.#allocate(length),
    ));
    const buffer = (): Buffer => frames.room;
    const callback = (length: number, room: Uint8Array): boolean => (frames.filled(room, length), true);
    const options = { fd: Fd.Commands, writable: false, onread: { buffer, callback } };
    new Socket(options).on('error', die).on('end', die).resume();
  }

  useJournal(use: JournalUse | undefined): void {
    this.#journal = new Journal(use);
  }

  /** The parent has read all frames of the batch before, so this is when the journal can be cleared and mapped. */
  beginBatch(): void {
    this.#spinWait.batchArrived();
    const mapping = this.#journal.mapIfDue();
    if (mapping) this.reports.journal.useMapping(mapping);
  }

  endBatch(report: Report): void {
    this.reports.send(report);
    this.#spinWait.batchEnded();
  }

  /** Takes in waiting commands without the event loop. */
  poll(): void {
    // On Windows the read would block.
    if (process.platform === 'win32') return;
    let length: number;
    try {
      length = readSync(Fd.Commands, this.#chunk);
    } catch {
      return;
    }
    this.#frames.push(this.#chunk, length);
  }

  /** A large command is only valid until the next large one begins, since touching fresh memory costs more than the copy. */
  #allocate(length: number): Buffer {
    if (length < MIN_REUSED_BYTES || length > MAX_REUSED_BYTES) return Buffer.allocUnsafe(length);
    if (this.#reused.length < length) this.#reused = Buffer.allocUnsafe(2 * length);
    return this.#reused.subarray(0, length);
  }
}
