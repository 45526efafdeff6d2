import type { ByteWriter } from '../codec/byte-writer.js';
import { checkSize } from '../codec/refusal.js';

/**
 * A task's output is a row of sections. As bytes, each is its count of records (u32), the lengths of its keys
 * and of its text (u32 each), the keys and the text.
 */
export interface Section {
  count: number;
  /** For CSV whose header is not known to the worker: the names of the cells in `text`, as JSON. */
  readonly keys: Buffer | undefined;
  /** Whole records, with their line ends. */
  text: string;
}

export const SECTION_HEADER = 12;

/** Up to this length, it is cheaper to make room for the worst case than to count a text's bytes. */
const MAX_UNCOUNTED_LENGTH = 4096;

export function writeSection(out: ByteWriter, { count, keys, text }: Section): void {
  const keysLength = keys?.length ?? 0;
  const room = text.length > MAX_UNCOUNTED_LENGTH ? Buffer.byteLength(text) : 3 * text.length;
  checkSize(out.length + room);
  const at = out.claim(SECTION_HEADER + keysLength + room);
  const { bytes, view } = out;
  if (keys) bytes.set(keys, at + SECTION_HEADER);
  const textLength = bytes.write(text, at + SECTION_HEADER + keysLength);
  view.setUint32(at, count, true);
  view.setUint32(at + 4, keysLength, true);
  view.setUint32(at + 8, textLength, true);
  out.end -= room - textLength;
}
