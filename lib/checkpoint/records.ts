import { readAt, RECORD_HEADER } from './format.js';

const SEGMENT_BYTES = 64 * 1024;

/** A part of the file, and the lowest and highest index in it. */
interface Segment {
  start: number;
  end: number;
  first: number;
  last: number;
}

interface Loaded {
  start: number;
  last: number;
  bytes: Buffer;
  offsets: Map<number, number>;
}

/**
 * Finds recorded results by index. Results are written nearly in order, so it is enough to know
 * which indexes each segment of the file spans, and to have just the current segments in memory.
 */
export class Records {
  readonly #fd: number;
  readonly #waiting: Segment[] = [];
  #loaded: Loaded[] = [];
  #isSorted = false;

  constructor(fd: number) {
    this.#fd = fd;
  }

  /** In the order of the file, and before any `find`. */
  add(index: number, start: number, end: number): void {
    const segment = this.#waiting.at(-1);
    if (segment?.end !== start || end - segment.start > SEGMENT_BYTES) {
      this.#waiting.push({ start, end, first: index, last: index });
    } else {
      segment.end = end;
      segment.first = Math.min(segment.first, index);
      segment.last = Math.max(segment.last, index);
    }
  }

  /** The latest record for `index`. Indexes must be asked for in rising order. */
  find(index: number): { position: number; payload: Buffer } | undefined {
    if (!this.#isSorted) this.#waiting.sort((a, b) => b.first - a.first);
    this.#isSorted = true;
    for (let next = this.#waiting.at(-1); next && next.first <= index; next = this.#waiting.at(-1)) {
      this.#waiting.pop();
      this.#loaded = this.#loaded.filter(({ last }) => last >= index);
      if (next.last >= index) this.#loaded.push(this.#load(next));
      this.#loaded.sort((a, b) => b.start - a.start);
    }
    for (const { start, bytes, offsets } of this.#loaded) {
      const at = offsets.get(index);
      if (at === undefined) continue;
      const payload = bytes.subarray(at + RECORD_HEADER, at + RECORD_HEADER + bytes.readUInt32LE(at));
      return { position: start + at, payload };
    }
    return undefined;
  }

  #load({ start, end, last }: Segment): Loaded {
    const bytes = readAt(this.#fd, start, end - start);
    const offsets = new Map<number, number>();
    for (let at = 0; at < bytes.length; at += RECORD_HEADER + bytes.readUInt32LE(at)) {
      offsets.set(bytes.readDoubleLE(at + RECORD_HEADER), at);
    }
    return { start, last, bytes, offsets };
  }
}
