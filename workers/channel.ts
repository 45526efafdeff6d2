import fs from 'node:fs';
import { Socket } from 'node:net';
import { FrameReader } from '../lib/protocol/frames.js';
import { ReportWriter } from '../lib/protocol/journal.js';
import { type Command, decodeCommand, Fd } from '../lib/protocol/messages.js';
import { die, expectLargeBuffers } from './process.js';

// Taken before any action can replace them.
const { readSync, writeSync } = fs;

/**
 * The worker's end of its IPC sockets. Reports are written with blocking calls: unlike
 * `process.send`, they are out before the next line runs, whatever their size.
 */
export class Channel {
  hasJournal = false;
  readonly reports = new ReportWriter({
    send: (frame) => {
      try {
        for (let sent = 0; sent < frame.length;) sent += writeSync(Fd.Reports, frame, sent);
      } catch {
        die();
      }
    },
    journal: (bytes, start, length, position) => {
      try {
        return this.hasJournal && writeSync(Fd.Journal, bytes, start, length, position) === length;
      } catch {
        return (this.hasJournal = false);
      }
    },
  });
  readonly #chunk = Buffer.allocUnsafe(64 * 1024);
  readonly #frames: FrameReader;

  constructor(onCommand: (command: Command, payload: Buffer) => void) {
    this.#frames = new FrameReader((body) => {
      if (body.length > this.#chunk.length) expectLargeBuffers();
      onCommand(...decodeCommand(body));
    });
    const buffer = (): Buffer => this.#frames.gap ?? this.#chunk;
    const callback = (length: number, filled: Uint8Array): boolean => {
      if (filled === this.#chunk) this.#frames.push(this.#chunk, length);
      else this.#frames.advance(length);
      return true;
    };
    const options = { fd: Fd.Commands, writable: false, onread: { buffer, callback } };
    new Socket(options).on('error', die).on('end', die).resume();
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
