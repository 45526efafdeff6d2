// All that a worker says is one sequence of entries, which it sends in frames. The journal is a copy of
// the frame that is not sent yet, so the parent can read its entries early, or after a death.
//
// An entry is its own length (u32), a checksum (i32), a kind (u8) and a body. The checksum is seeded
// with the frame's number, so neither a torn entry nor one left from an earlier frame passes.

export const JOURNAL_BYTES = 256 * 1024;
export const ENTRY_HEADER = 9;
/** `End` is an `ended` report that has only its two numbers, as that of a single call mostly does. */
export const Kind = { Start: 0, Result: 1, Report: 2, End: 3 } as const;
/** Added to a kind: after this entry, the batch's next task starts. */
export const STARTS_NEXT = 0x80;

export function checksum(view: DataView, start: number, end: number, frameNumber: number): number {
  let hash = Math.imul(frameNumber + 1, 0x9e3779b1) ^ (end - start);
  let at = start + 8;
  for (; at + 4 <= end; at += 4) hash = mix(hash, view.getInt32(at, true));
  for (; at < end; at++) hash = mix(hash, view.getUint8(at));
  return hash;
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x85ebca6b);
  return product ^ (product >>> 15);
}
