import * as fs from 'node:fs';
import { checkpointError } from '../../checkpoint/errors.js';
import {
  INCREMENTAL_VERSION,
  MAGIC,
  readAt,
  RECORD_HEADER,
  sealRecord,
  WRITE_MAGIC,
  writeAt,
} from '../../checkpoint/format.js';
import { ByteWriter } from '../../codec/byte-writer.js';

// docs/checkpoint-format.md describes these bytes.
export const PREAMBLE = Buffer.concat([MAGIC, Buffer.from([INCREMENTAL_VERSION, 0, 0, 0])]);
/** A payload begins with one of these (f64), and eight bytes of zeros. */
export const Kind = { Job: -3, Entry: -4, Gone: -5, Piece: -6 } as const;
export const HEAD_BYTES = 16;
const FLUSH_BYTES = 1024 * 1024;

/** Appends records to a file. */
export class RecordWriter {
  readonly #out = new ByteWriter(64 * 1024);

  /** `end` is where the next record goes. */
  constructor(
    readonly fd: number,
    public end: number,
  ) {
    if (end > 0) return;
    this.#out.append(PREAMBLE);
    this.end = PREAMBLE.length;
  }

  /** Gives the record's size. */
  add(kind: number, parts: readonly Buffer[]): number {
    const out = this.#out;
    const length = parts.reduce((sum, part) => sum + part.length, HEAD_BYTES);
    out.reserve(RECORD_HEADER + length);
    const at = out.claim(RECORD_HEADER + HEAD_BYTES) + RECORD_HEADER;
    out.view.setFloat64(at, kind, true);
    out.view.setFloat64(at + 8, 0, true);
    for (const part of parts) out.append(part);
    sealRecord(out, length);
    this.end += RECORD_HEADER + length;
    if (out.length >= FLUSH_BYTES) this.flush();
    return RECORD_HEADER + length;
  }

  flush(): void {
    writeAt(this.fd, this.#out.written(), this.end - this.#out.length);
    this.#out.rewind();
  }
}

/** Gives false for a new file, which a power cut can leave short or full of zeros. */
export function checkPreamble(fd: number, path: string): boolean {
  const preamble = readAt(fd, 0, PREAMBLE.length);
  if (preamble.equals(PREAMBLE)) return true;
  if (preamble.equals(PREAMBLE.subarray(0, preamble.length))) return false;
  if (preamble.every((byte) => byte === 0) && fs.fstatSync(fd).size <= 4096) return false;
  const magic = preamble.subarray(0, MAGIC.length);
  if (!magic.equals(MAGIC) && !magic.equals(WRITE_MAGIC))
    throw checkpointError(path, 'it is not a checkpoint', 'Use another path.');
  if (magic.equals(MAGIC) && preamble[MAGIC.length]! > INCREMENTAL_VERSION)
    throw checkpointError(path, "its format is newer than this release's", 'Upgrade fork-reactor.');
  const remedy =
    'Give this job a checkpoint of its own, or delete that one. Its first run then does every file.';
  throw checkpointError(path, 'it was made without "incremental", and this job has that', remedy);
}
