import { Socket } from 'node:net';
import { FrameReader } from '../lib/protocol/frames.js';
import { type Command, decodeCommand, Fd, type Report } from '../lib/protocol/messages.js';
import { ReportWriter } from '../lib/protocol/report-writer.js';
import { type ScratchUses, BulkArea } from '../lib/protocol/scratch.js';
import { Journal } from './journal.js';
import { Linger } from './linger.js';
import { die, now } from './process.js';

// Taken before any action can replace them.
const { readSync, writeSync } = process.getBuiltinModule('node:fs');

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
    putInBulk: (body, length) => this.#bulk.put(body, length),
    journal: (bytes, start, end) => this.#journal.write(bytes, start, end),
  });
  #journal = new Journal();
  #bulk = new BulkArea(Fd.Scratch, 0);
  readonly #linger = new Linger(now);
  readonly #chunk = Buffer.allocUnsafe(64 * 1024);
  readonly #frames: FrameReader;

  constructor(onCommand: (command: Command, payload: Buffer) => void) {
    this.#frames = new FrameReader(
      (body) => onCommand(...decodeCommand(body)),
      (body, position) => this.#bulk.fetch(body, position),
    );
    const buffer = (): Buffer => this.#frames.gap ?? this.#chunk;
    const callback = (length: number, filled: Uint8Array): boolean => {
      if (filled === this.#chunk) this.#frames.push(this.#chunk, length);
      else this.#frames.advance(length);
      return true;
    };
    const options = { fd: Fd.Commands, writable: false, onread: { buffer, callback } };
    new Socket(options).on('error', die).on('end', die).resume();
  }

  useScratchFile(uses: ScratchUses): void {
    this.#journal = new Journal(uses);
    this.#bulk = new BulkArea(Fd.Scratch, uses.bulkBytes);
  }

  /** The parent has read all frames of the batch before, so the scratch file is free. */
  beginBatch(): void {
    this.#linger.batchArrived();
    this.#bulk.beginWriting();
    const mapping = this.#journal.mapIfDue();
    if (mapping) this.reports.buildFramesIn(mapping);
  }

  endBatch(report: Report): void {
    this.reports.send(report);
    this.#bulk.endWriting();
    this.#linger.batchEnded();
  }

  /** Takes in waiting commands without the event loop. */
  poll(): void {
    // There the read would block.
    if (process.platform === 'win32') return;
    let length: number;
    try {
      length = readSync(Fd.Commands, this.#chunk);
    } catch {
      return;
    }
    this.#frames.push(this.#chunk, length);
  }
}
