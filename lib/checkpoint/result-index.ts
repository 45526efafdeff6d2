import { CheckpointReader, type StoredRecord } from './reader.js';

const SEGMENT_BYTES = 64 * 1024;

/** A part of the file, and the lowest and highest index in it. */
interface Segment {
  start: number;
  end: number;
  first: number;
  last: number;
}

interface LoadedSegment extends Segment {
  byIndex: Map<number, StoredRecord>;
}

/**
 * Finds recorded results by index. Results are written nearly in order, so it is enough to know
 * which indexes each segment of the file spans, and to have just the current segments in memory.
 */
export class ResultIndex {
  readonly #reader: CheckpointReader;
  /** Those that no `find` has needed yet. Once they are sorted, the one with the lowest index is the last. */
  readonly #waiting: Segment[] = [];
  /** The latest in the file comes first. */
  #loaded: LoadedSegment[] = [];
  #isSorted = false;

  constructor(fd: number) {
    this.#reader = new CheckpointReader(fd, SEGMENT_BYTES);
  }

  /** In the order of the file, and before any `find`. */
  add(index: number, { position: start, end }: StoredRecord): void {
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
  find(index: number): StoredRecord | undefined {
    if (!this.#isSorted) this.#waiting.sort((a, b) => b.first - a.first);
    this.#isSorted = true;
    for (let next = this.#waiting.at(-1); next && next.first <= index; next = this.#waiting.at(-1)) {
      this.#waiting.pop();
      this.#loaded = this.#loaded.filter(({ last }) => last >= index);
      if (next.last >= index) this.#loaded.push(this.#load(next));
      this.#loaded.sort((a, b) => b.start - a.start);
    }
    return this.#loaded.find(({ byIndex }) => byIndex.has(index))?.byIndex.get(index);
  }

  /** If another program has cut the file meanwhile, the records that are gone are left out, and their tasks run again. */
  #load(segment: Segment): LoadedSegment {
    const byIndex = new Map<number, StoredRecord>();
    let record = this.#reader.at(segment.start);
    while (record) {
      byIndex.set(record.payload.readDoubleLE(), record);
      record = record.end < segment.end ? this.#reader.at(record.end) : undefined;
    }
    return { ...segment, byIndex };
  }
}
