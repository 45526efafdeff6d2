import { ByteWriter } from '../codec/byte-writer.js';
import { viewOf } from '../codec/integers.js';

// As bytes, the results of a range are their count, their form and their size (u32 each), the results back to back, and
// a table with a row for each. A row holds running sums (u32 each): where a result ends and, unless it is plain, its `Sums`.
// One more row stands before the first, so that any part of a range is summed up by one subtraction.

const HEADER = 12;
const NO_BYTES = Buffer.alloc(0);
/** A `Total` is one result for all the tasks of its range. */
const Form = { Plain: 0, Text: 1, Total: 2 } as const;

function widthOf(form: number): number {
  return form === Form.Plain ? 4 : 16;
}

function tableSizeOf(form: number, count: number): number {
  return widthOf(form) * (form === Form.Total ? 2 : count + 1);
}

/** A worker that has this many results does not leave them for the parent's next poll, but sends them before. */
export const MANY_RESULTS = 256;

/** What *finished text* comes to, which is a result that the worker has formatted as bytes of the output. */
export interface Sums {
  /** Records of the output. */
  written: number;
  /** The two halves of a hash of its tasks. It is a sum, so that ranges can be hashed in any order. */
  low: number;
  high: number;
}

/** The results of tasks that follow one another. */
export class Results {
  readonly #width: number;
  /** How many rows follow the first. */
  readonly #rowCount: number;

  private constructor(
    readonly bytes: Buffer,
    private readonly view: DataView,
    /** Where the first result starts, and where the row before it is. */
    readonly start: number,
    private readonly table: number,
    private readonly form: number,
    readonly count: number,
  ) {
    this.#width = widthOf(form);
    this.#rowCount = form === Form.Total ? 1 : count;
  }

  /** They point into `bytes`. Throws a `RangeError` if those are no results. */
  static decode(bytes: Buffer, view = viewOf(bytes), at = 0, end = bytes.length): Results {
    const count = view.getUint32(at, true);
    const form = view.getUint32(at + 4, true);
    const table = at + HEADER + view.getUint32(at + 8, true);
    if (table + tableSizeOf(form, count) !== end) throw new RangeError('these are not encoded results');
    return new Results(bytes, view, at + HEADER, table, form, count);
  }

  static ofTotal(count: number, total: Buffer, sums: Sums): Results {
    const { bytes, view, start, table } = new ResultsWriter().append(total, 0, total.length, sums).take();
    return new Results(bytes, view, start, table, Form.Total, count);
  }

  /** Whether they are bytes of the output file. */
  get isText(): boolean {
    return this.form === Form.Text;
  }

  get isTotal(): boolean {
    return this.form === Form.Total;
  }

  get size(): number {
    return this.#sum(this.#rowCount, 0) >>> 0;
  }

  get encodedSize(): number {
    return HEADER + this.size + tableSizeOf(this.form, this.count);
  }

  /** All of them, back to back. */
  get payload(): Buffer {
    return this.bytes.subarray(this.start, this.start + this.size);
  }

  /** Only for finished text or a total. */
  get sums(): Sums {
    const count = this.#rowCount;
    return { written: this.#sum(count, 4), low: this.#sum(count, 8), high: this.#sum(count, 12) };
  }

  /** Where the result at `place` starts in `bytes`, which is where the one before it ends. */
  startOf(place: number): number {
    return this.start + (this.#sum(place, 0) >>> 0);
  }

  slice(from: number, to = this.count): Results {
    if (to - from === this.count) return this;
    if (this.isTotal) throw new RangeError('a total cannot be taken apart');
    const { bytes, view, table, form } = this;
    return new Results(bytes, view, this.startOf(from), table + this.#width * from, form, to - from);
  }

  /** For a total that covers several ranges: the first of those stands for it, and the others add nothing. */
  shareOf(from: number, count: number): Results {
    if (count === this.count) return this;
    const [total, sums] =
      from === 0 ? [this.payload, this.sums] : [NO_BYTES, { written: 0, low: 0, high: 0 }];
    return Results.ofTotal(count, total, sums);
  }

  /** Copies them into `target`, which must have just their `encodedSize`. */
  encode(target: Buffer = Buffer.allocUnsafe(this.encodedSize)): Buffer {
    const { bytes, start, size, table, form, count } = this;
    target.writeUInt32LE(count, 0);
    target.writeUInt32LE(form, 4);
    target.writeUInt32LE(size, 8);
    bytes.copy(target, HEADER, start, start + size);
    bytes.copy(target, HEADER + size, table, table + tableSizeOf(form, count));
    return target;
  }

  #sum(count: number, field: number): number {
    const at = this.table + field;
    return (this.view.getInt32(at + this.#width * count, true) - this.view.getInt32(at, true)) | 0;
  }
}

/** Builds the results of one range after another in `out`, into which the caller writes each result itself. */
export class ResultsWriter {
  /** How many results the open range has. */
  count = 0;
  #table = new Int32Array(16);
  #cellCount = 0;
  #isText = false;
  /** Where the open range begins, counted from `out.start`. */
  #at = 0;

  constructor(readonly out = new ByteWriter(128)) {}

  /** Whether a result with these sums, or with none, is of the same kind as those in the open range. */
  accepts(sums: Sums | undefined): boolean {
    return this.count === 0 || this.#isText === (sums !== undefined);
  }

  begin(): void {
    this.#at = this.out.length;
    this.out.claim(HEADER);
  }

  /** Counts what has been written since the result before as one more. `sums` make it finished text. */
  add(sums?: Sums): void {
    if (this.count++ === 0) {
      this.#isText = sums !== undefined;
      this.#cellCount = sums ? 4 : 1;
      this.#table.fill(0, 0, 4);
    }
    const at = this.#cellCount;
    if (at + 4 > this.#table.length) this.#grow();
    const table = this.#table;
    table[at] = this.out.length - this.#at - HEADER;
    this.#cellCount += sums ? 4 : 1;
    if (!sums) return;
    table[at + 1] = table[at - 3]! + sums.written;
    table[at + 2] = table[at - 2]! + sums.low;
    table[at + 3] = table[at - 1]! + sums.high;
  }

  /** Completes the open range, which must have a result. */
  end(): void {
    const { out } = this;
    const size = out.length - this.#at - HEADER;
    const tableAt = out.claim(4 * this.#cellCount);
    const { view } = out;
    const table = this.#table;
    for (let i = 0; i < this.#cellCount; i++) view.setInt32(tableAt + 4 * i, table[i]!, true);
    const at = out.start + this.#at;
    view.setUint32(at, this.count, true);
    view.setUint32(at + 4, this.#isText ? Form.Text : Form.Plain, true);
    view.setUint32(at + 8, size, true);
    this.count = 0;
  }

  /** As `end`, and gives the range. Its bytes are not written over afterwards. */
  take(): Results {
    const { out } = this;
    this.end();
    const results = Results.decode(out.bytes, out.view, out.start + this.#at, out.end);
    out.start = out.end;
    return results;
  }

  /** Adds a result that lies elsewhere, and begins a range for it if none is open. */
  append(bytes: Buffer, start: number, end: number, sums?: Sums): this {
    if (this.count === 0) this.begin();
    this.out.append(bytes, start, end);
    this.add(sums);
    return this;
  }

  #grow(): void {
    const grown = new Int32Array(4 * this.#table.length);
    grown.set(this.#table);
    this.#table = grown;
  }
}
