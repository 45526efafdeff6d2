import type { ByteWriter } from '../codec/byte-writer.js';
import { checkSize } from '../codec/clone-error.js';

// A task's output that is not finished text is a list of sections. As bytes, each is its count of records (u32), the
// lengths of its keys and of its text (u32 each), the keys and the text. Hosts of wire 3 send nothing else.

const SECTION_HEADER = 12;
/** Up to this length, it is cheaper to make room for the worst case than to count a text's bytes. */
const MAX_UNCOUNTED_LENGTH = 4096;

export interface Section {
  readonly count: number;
  /** The names of the cells in `text` as JSON, or the empty text if those need no arranging. */
  readonly keys: string;
  /** Whole records, with their line ends. */
  readonly text: Buffer;
}

/** Appends one record, and its line end. */
export function writeRecord(out: ByteWriter, text: string): void {
  const room = text.length > MAX_UNCOUNTED_LENGTH ? Buffer.byteLength(text) : 3 * text.length;
  checkSize(room);
  out.reserve(room + 1);
  const { bytes } = out;
  const end = out.end + bytes.write(text, out.end);
  bytes[end] = 10;
  out.end = end + 1;
}

export function writeSection(out: ByteWriter, { count, keys, text }: Section): void {
  const keysLength = Buffer.byteLength(keys);
  const at = out.claim(SECTION_HEADER + keysLength);
  out.view.setUint32(at, count, true);
  out.view.setUint32(at + 4, keysLength, true);
  out.view.setUint32(at + 8, text.length, true);
  out.bytes.write(keys, at + SECTION_HEADER);
  out.append(text);
}

export function sizeOfSection({ keys, text }: Section): number {
  return SECTION_HEADER + Buffer.byteLength(keys) + text.length;
}

/** Their texts point into `bytes`. */
export function readSections(bytes: Buffer, start = 0, end = bytes.length): Section[] {
  const sections: Section[] = [];
  for (let at = start; at < end;) {
    const keysAt = at + SECTION_HEADER;
    const textAt = keysAt + bytes.readUInt32LE(at + 4);
    const count = bytes.readUInt32LE(at);
    at = textAt + bytes.readUInt32LE(at + 8);
    const keys = textAt > keysAt ? bytes.toString('utf8', keysAt, textAt) : '';
    sections.push({ count, keys, text: bytes.subarray(textAt, at) });
  }
  return sections;
}
