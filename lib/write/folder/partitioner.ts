import { createReadStream, renameSync, unlinkSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { viewOf } from '../../codec/integers.js';
import { PieceKind, TagReader } from '../../formats/tagged-text.js';
import { BLOCK_BYTES, type Codec, CompressedTarget } from '../targets/compressed-target.js';
import { codecOf } from '../targets/compression.js';
import { fewAtOnce, syncFile } from '../targets/disk.js';
import { type HeldFile, targetOf, writeOut } from '../targets/held-file.js';
import type { Extent } from '../targets/target.js';
import type { Partition, PartitionKeys } from './keys.js';

/** How much text is held, sorted by its keys, at once. Each key then costs one write, and holds no descriptor in between. */
export const WINDOW_BYTES = 16 * 1024 * 1024;
const [HEADER, BREAK, REST, CUT] = [PieceKind.Header, PieceKind.Break, PieceKind.Rest, PieceKind.Cut].map(
  (kind) => kind.charCodeAt(0),
);

export interface FileNaming {
  /** Such as `part.csv.gz`. */
  readonly name: string;
  readonly maxFileBytes: number;
}

export interface SplitPlan {
  readonly naming: FileNaming;
  readonly keys: PartitionKeys;
  /** Gives the path of a partition's file with this number, in a folder that is there. It is called once for each file. */
  pathOf(partition: Partition, number: number): string;
  /** Whether text without any record still gives one file. */
  readonly needsFile?: boolean;
  /** It is called between steps, and throws to end the work. */
  checkAborted?(): void;
}

/** A file that has been written, with the length and checksum of its bytes. */
export interface Part extends Extent {
  readonly path: string;
  readonly partition: Partition;
  /** Its place among the files of its partition. */
  readonly number: number;
}

interface PartFile extends Omit<Part, keyof Extent>, HeldFile {
  /** The size of all its records. */
  size: number;
  /** How many bytes the current chunk has for it, and where the next of them go. */
  share: number;
  at: number;
}

/** Splits one tagged text into part files. */
export class Partitioner {
  readonly #files = new Map<Partition, PartFile[]>();
  #header = Buffer.alloc(0);
  #cut: { source: Extent; header: string; sizes: Map<PartFile, number> } | undefined;
  /** The memory that the last chunk was sorted into. */
  #room = Buffer.alloc(0);
  #heldBytes = 0;

  constructor(private readonly plan: SplitPlan) {}

  /** What every file begins with. */
  get header(): string {
    return this.#header.toString();
  }

  /** How things stood at the text's last `Cut`, with the size of each part's records. */
  get cut(): { source: Extent; header: string; sizes: number[] } | undefined {
    const cut = this.#cut;
    return cut && { ...cut, sizes: this.#all().map((file) => cut.sizes.get(file) ?? 0) };
  }

  /**
   * Each chunk ends with a whole piece, and is not needed once the next is asked for. Resolves when the disk has the bytes
   * of all parts. Their partitions come in the order of their first records, and each one's parts by their numbers.
   */
  async split(chunks: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<Part[]> {
    for await (const chunk of chunks) {
      if (this.#heldBytes + chunk.length > WINDOW_BYTES) await this.#writeHeld();
      this.#sort(chunk);
    }
    if (this.plan.needsFile && this.#files.size === 0)
      this.#nextFile({ number: 0, key: Buffer.alloc(0), folder: '', next: undefined });
    const [files, codec] = [this.#all(), codecOf(this.plan.naming.name)];
    await this.#each(files, (file) => (codec ? this.#compress(file, codec) : writeOut(file, syncFile)));
    return files.map(({ path, partition, number, length, crc }) => ({
      path,
      partition,
      number,
      length,
      crc,
    }));
  }

  #all(): PartFile[] {
    return [...this.#files.values()].flat();
  }

  /** Has each file hold its text of this chunk, in one piece. */
  #sort(chunk: Buffer): void {
    const touched: PartFile[] = [];
    const owners = this.#ownersOf(chunk, touched);
    const room = this.#roomFor(chunk.length);
    let free = 0;
    for (const file of touched) free = (file.at = free) + file.share;
    deal(chunk, owners, room);
    for (const file of touched) {
      file.held.push(room.subarray(file.at - file.share, file.at));
      file.share = 0;
      file.at = -1;
    }
    this.#heldBytes += chunk.length;
  }

  /** Gives the file of each piece, and adds to `touched` those that get any. */
  #ownersOf(chunk: Buffer, touched: PartFile[]): (PartFile | undefined)[] {
    const owners: (PartFile | undefined)[] = [];
    const reader = new TagReader(chunk);
    while (reader.next()) {
      const file = this.#fileFor(reader);
      owners.push(file);
      if (!file) continue;
      if (file.at < 0) file.at = touched.push(file);
      file.share += reader.end - reader.textStart;
    }
    if (reader.end < chunk.length) throw new RangeError('tagged text ends within a piece');
    return owners;
  }

  /** A large one is rounded up, so that it also serves the chunks after it. */
  #roomFor(length: number): Buffer {
    if (this.#heldBytes > 0 || this.#room.length < length)
      this.#room = Buffer.allocUnsafe(length > WINDOW_BYTES / 2 ? Math.max(length, WINDOW_BYTES) : length);
    return this.#room;
  }

  #fileFor(reader: TagReader): PartFile | undefined {
    const { kind, textStart, end } = reader;
    if (kind === HEADER) return void (this.#header = Buffer.from(reader.bytes.subarray(textStart, end)));
    if (kind === CUT) {
      const source = JSON.parse(reader.bytes.toString('utf8', textStart, end)) as Extent;
      const sizes = new Map(this.#all().map((file) => [file, file.size]));
      return void (this.#cut = { source, header: this.header, sizes });
    }
    const { keys, naming } = this.plan;
    const partition = keys.partitionOf(reader);
    let file = this.#files.get(partition)?.at(-1);
    const isFull =
      file && file.size > 0 && this.#header.length + file.size + end - textStart > naming.maxFileBytes;
    if (!file || kind === BREAK || (isFull && kind !== REST)) file = this.#nextFile(partition);
    file.size += end - textStart;
    return file;
  }

  #nextFile(partition: Partition): PartFile {
    const files = this.#files.get(partition) ?? [];
    const number = files.length;
    const path = this.plan.pathOf(partition, number);
    const file = { path, partition, number, length: 0, crc: 0, held: [], size: 0, share: 0, at: -1 };
    files.push(file);
    this.#files.set(partition, files);
    return file;
  }

  async #writeHeld(): Promise<void> {
    const holding = this.#all().filter(({ held }) => held.length > 0);
    await this.#each(holding, (file) => writeOut(file));
    this.#heldBytes = 0;
  }

  /** A compressor holds a lot of memory, so files are compressed once they are whole, and only a few at a time. */
  async #compress(file: PartFile, codec: Codec): Promise<void> {
    const { path, length, held } = file;
    // Text that is on the disk already is replaced. If there is much of it, it is moved aside first.
    const aside = length > BLOCK_BYTES ? `${path}.partial` : undefined;
    if (aside) renameSync(path, aside);
    else if (length > 0) held.unshift(await readFile(path));
    [file.length, file.crc, file.held] = [0, 0, []];
    const target = new CompressedTarget(codec, targetOf(file), undefined);
    try {
      await target.begin(undefined);
      for (const texts of aside ? [createReadStream(aside, { highWaterMark: BLOCK_BYTES }), held] : [held])
        for await (const text of texts as AsyncIterable<Buffer> | Buffer[]) {
          this.plan.checkAborted?.();
          await target.write(text);
        }
      await target.end();
      await target.prepare();
    } finally {
      await target.close(false);
    }
    if (aside) unlinkSync(aside);
  }

  /** For work that writes all that each file holds. */
  #each(files: readonly PartFile[], work: (file: PartFile) => Promise<void>): Promise<void> {
    return fewAtOnce(files, (file) => {
      this.plan.checkAborted?.();
      // It is added this late, since a file that an earlier run left empty begins before the columns are known.
      if (file.length === 0) file.held.unshift(this.#header);
      return work(file);
    });
  }
}

/** Shorter texts are copied by hand, since a call into Node for each would cost more than the copy. */
const MAX_SHORT_BYTES = 256;

/** Copies each piece's text to its file's place in `room`. */
function deal(chunk: Buffer, owners: readonly (PartFile | undefined)[], room: Buffer): void {
  const [from, to] = [viewOf(chunk), viewOf(room)];
  const reader = new TagReader(chunk);
  for (let place = 0; reader.next(); place++) {
    const file = owners[place];
    if (!file) continue;
    const { textStart, end } = reader;
    const shift = file.at - textStart;
    file.at = end + shift;
    let at = textStart;
    if (end - at > MAX_SHORT_BYTES) at += chunk.copy(room, at + shift, at, end);
    for (; at + 4 <= end; at += 4) to.setInt32(at + shift, from.getInt32(at, true), true);
    for (; at < end; at++) room[at + shift] = chunk[at]!;
  }
}
