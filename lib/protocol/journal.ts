import { viewOf } from '../codec/integers.js';
import type { Sums } from './results.js';

// The journal holds what a worker has finished and not sent yet, so the parent can read that early, or after a death.
// An entry is its own length (u32), a checksum (i32), its kind (u32) and a body, padded to whole words. The checksum is seeded with the number
// of the frame that will carry the same news, so neither a torn entry nor one left from an earlier frame passes.

export const JOURNAL_BYTES = 512 * 1024;
const ENTRY_HEADER = 12;
const SUMS_BYTES = 12;
/** A larger outcome is sent at once, since that takes less time than copying it and working out its checksum. */
const MAX_BODY_BYTES = 16 * 1024;

/** `Nothing` only says where the worker is. The body of `Text` begins with its sums, and that of `Total` is encoded `Results`. */
export const Entry = { Nothing: 0, Result: 1, Text: 2, Report: 3, Total: 4 } as const;
/** The kind shares its word with the worker's `JournalCursor` after the entry. */
const KIND_BITS = 4;

/**
 * Where a worker is in its batch. The lowest bit says whether a task is running. The others count the tasks before it
 * that have finished and have no outcome yet, because their results are only in the worker's total.
 */
export type JournalCursor = number;

export function cursorOf(isRunning: boolean, foldedCount: number): JournalCursor {
  return (foldedCount << 1) | Number(isRunning);
}

/** Writes these bytes at the same position of the file. Gives false if there is none, or the write fell short. */
export type WriteJournal = (bytes: Buffer, start: number, end: number) => boolean;

function mix(hash: number, word: number): number {
  const sum = (hash + Math.imul(word, 0x85ebca6b)) | 0;
  return (sum << 13) | (sum >>> 19);
}

function seedOf(frameNumber: number, length: number, kind: number): number {
  return mix(mix(Math.imul(frameNumber + 1, 0x9e3779b1), length), kind);
}

export class JournalWriter {
  #bytes: Buffer = Buffer.allocUnsafeSlow(JOURNAL_BYTES);
  #view = viewOf(this.#bytes);
  #isMapped = false;
  #end = 0;
  #frameNumber = 0;

  constructor(private readonly write: WriteJournal) {}

  /** From now on entries are stored in the file's own memory, without a system call. Call it only when all has been sent. */
  useMapping(mapping: Buffer): void {
    this.#view = viewOf((this.#bytes = mapping));
    this.#isMapped = true;
  }

  /** All entries have been sent. */
  clear(nextFrameNumber: number): void {
    this.#frameNumber = nextFrameNumber;
    this.#end = 0;
  }

  /** Gives false if the entry would not survive a death, so that it has to be sent. It reads up to 3 bytes past `end`. */
  append(
    kind: number,
    cursor: JournalCursor,
    from: DataView,
    start: number,
    end: number,
    sums: Sums | undefined,
  ): boolean {
    const entry = this.#end;
    const length = ENTRY_HEADER + (sums ? SUMS_BYTES : 0) + end - start;
    if (end - start > MAX_BODY_BYTES || entry + length + 3 > JOURNAL_BYTES) return false;
    const view = this.#view;
    const flags = kind | (cursor << KIND_BITS);
    let hash = seedOf(this.#frameNumber, length, flags);
    let to = entry + ENTRY_HEADER;
    if (sums) {
      view.setInt32(to, sums.written, true);
      view.setInt32(to + 4, sums.low, true);
      view.setInt32(to + 8, sums.high, true);
      hash = mix(mix(mix(hash, sums.written), sums.low), sums.high);
      to += SUMS_BYTES;
    }
    for (let at = start; at < end; at += 4, to += 4) {
      const word = from.getInt32(at, true);
      view.setInt32(to, word, true);
      hash = mix(hash, word);
    }
    view.setUint32(entry, length, true);
    view.setUint32(entry + 8, flags, true);
    view.setInt32(entry + 4, hash, true);
    this.#end = to;
    return this.#isMapped || this.write(this.#bytes, entry, to);
  }
}

export interface JournalEntry {
  readonly kind: number;
  readonly cursor: JournalCursor;
  readonly sums: Sums | undefined;
  /** Of the body. */
  readonly start: number;
  readonly end: number;
  /** Where the next entry begins. */
  readonly next: number;
}

/** Gives nothing if no whole entry for that frame lies at `entry`. */
export function readEntry(view: DataView, entry: number, frameNumber: number): JournalEntry | undefined {
  const body = entry + ENTRY_HEADER;
  if (body > view.byteLength) return undefined;
  const end = entry + view.getUint32(entry, true);
  const next = 4 * Math.ceil(end / 4);
  if (end < body || next > view.byteLength) return undefined;
  const flags = view.getInt32(entry + 8, true);
  let hash = seedOf(frameNumber, end - entry, flags);
  for (let at = body; at < end; at += 4) hash = mix(hash, view.getInt32(at, true));
  if (hash !== view.getInt32(entry + 4, true)) return undefined;

  const kind = flags & (2 ** KIND_BITS - 1);
  const word = (place: number): number => view.getInt32(body + 4 * place, true);
  const sums = kind === Entry.Text ? { written: word(0), low: word(1), high: word(2) } : undefined;
  return { kind, cursor: flags >>> KIND_BITS, sums, start: sums ? body + SUMS_BYTES : body, end, next };
}
