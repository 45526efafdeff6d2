import { closeSync, mkdirSync, openSync, renameSync, unlinkSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { PieceKind, TagReader } from '../../formats/tagged-text.js';
import { compressed } from '../targets/compression.js';
import { syncFile, syncFolder, writeAt } from '../targets/disk.js';
import type { Extent, Target } from '../targets/target.js';
import { type Partition, PartitionKeys } from './keys.js';
import { type Manifest, MANIFEST } from './manifest.js';

/** How much text is sorted by its keys at once. Each key then costs one write, and holds no descriptor in between. */
const WINDOW_BYTES = 16 * 1024 * 1024;
/** Node has four threads for files and zlib together. */
const CONCURRENCY = 4;
const [HEADER, BREAK, REST, CUT] = [PieceKind.Header, PieceKind.Break, PieceKind.Rest, PieceKind.Cut].map(
  (kind) => kind.charCodeAt(0),
);

export interface FileNaming {
  /** Such as `part.csv.gz`. */
  readonly name: string;
  readonly maxFileBytes: number;
}

interface PartFile {
  readonly path: string;
  readonly partition: Partition;
  /** What it holds on the disk. */
  length: number;
  crc: number;
  /** The size of its records, with those of the current window. */
  size: number;
  /** How many bytes the current window has for it, and where the next of them go. */
  share: number;
  at: number;
}

/** Steps through a file of tagged text, in windows that end with a whole piece. Each has as much room again behind it. */
export async function* windowsOf(
  path: string,
  length: number,
): AsyncGenerator<{ bytes: Buffer; end: number }> {
  const file = await open(path, 'r');
  try {
    let bytes = Buffer.allocUnsafe(2 * Math.min(WINDOW_BYTES, length));
    for (let position = 0; position < length;) {
      const wanted = Math.min(bytes.length / 2, length - position);
      const { bytesRead } = await file.read(bytes, 0, wanted, position);
      const first = new TagReader(bytes, 0, bytesRead);
      if (first.next()) {
        const window = { bytes, end: bytesRead };
        yield window;
        position += window.end;
      } else if (bytesRead === wanted && position + first.neededBytes <= length)
        bytes = Buffer.allocUnsafe(2 * first.neededBytes);
      else throw new Error(`${path} is cut off. Run the job again.`);
    }
  } finally {
    await file.close();
  }
}

/** Splits tagged text into the files of a new folder. */
export class Partitioner {
  readonly #keys = new PartitionKeys();
  /** The files of each partition, by its number. */
  readonly #files: PartFile[][] = [];
  readonly #folders = new Set<string>();
  #header = Buffer.alloc(0);
  #cut: { source: Extent; header: string; sizes: Map<PartFile, number> } | undefined;

  /** `checkAborted` is called between steps, and throws to end the work. */
  constructor(
    private readonly folder: string,
    private readonly naming: FileNaming,
    private readonly checkAborted: () => void,
  ) {}

  /** Resolves once the disk has the whole folder. Without keys, it gets one file even if there are no records. */
  async split(path: string, source: Extent, hasKeys: boolean): Promise<void> {
    this.#makeFolder(this.folder);
    for await (const window of windowsOf(path, source.length)) await this.#splitWindow(window);
    if (!hasKeys && this.#files.length === 0) {
      const partition = { number: 0, key: Buffer.alloc(0), folder: '', next: undefined };
      await this.#append(this.#nextFile(partition), Buffer.alloc(0));
    }
    const files = this.#files.flat();
    await this.#each(files, (file) => this.#finish(file));
    const { name, maxFileBytes } = this.naming;
    const cut = this.#cut;
    const manifest: Manifest = {
      version: 1,
      source,
      name,
      maxFileBytes: Number.isFinite(maxFileBytes) ? maxFileBytes : null,
      header: this.#header.toString(),
      cut: cut && { ...cut, sizes: files.map((file) => cut.sizes.get(file) ?? 0) },
      files: files.map(({ path, partition, length, crc }) => ({
        path,
        key: partition.key.toString(),
        length,
        crc,
      })),
    };
    writeFileSync(join(this.folder, MANIFEST), `${JSON.stringify(manifest)}\n`);
    await withFile(join(this.folder, MANIFEST), 'r+', syncFile);
    await this.#each([...this.#folders], syncFolder);
  }

  /** Sorts the pieces of a window by their files, and sets its `end` to that of the last whole piece. */
  async #splitWindow(window: { bytes: Buffer; end: number }): Promise<void> {
    const { bytes } = window;
    const touched: PartFile[] = [];
    const owners: (PartFile | undefined)[] = [];
    const reader = new TagReader(bytes, 0, window.end);
    while (reader.next()) {
      const file = this.#fileFor(reader);
      owners.push(file);
      if (!file) continue;
      if (file.at < 0) file.at = touched.push(file);
      file.share += reader.end - reader.textStart;
    }
    let free = (window.end = reader.end);
    for (const file of touched) free = (file.at = free) + file.share;
    const again = new TagReader(bytes, 0, window.end);
    for (const file of owners) {
      again.next();
      if (!file) continue;
      bytes.copyWithin(file.at, again.textStart, again.end);
      file.at += again.end - again.textStart;
    }
    await this.#each(touched, async (file) => {
      await this.#append(file, bytes.subarray(file.at - file.share, file.at));
      file.share = 0;
      file.at = -1;
    });
  }

  #fileFor(reader: TagReader): PartFile | undefined {
    const { kind, textStart, end } = reader;
    if (kind === HEADER) return void (this.#header = Buffer.from(reader.bytes.subarray(textStart, end)));
    if (kind === CUT) {
      const source = JSON.parse(reader.bytes.toString('utf8', textStart, end)) as Extent;
      const sizes = new Map(this.#files.flat().map((file) => [file, file.size]));
      return void (this.#cut = { source, header: this.#header.toString(), sizes });
    }
    const partition = this.#keys.partitionOf(reader);
    const files = this.#files[partition.number];
    let file = files?.[files.length - 1];
    const isFull =
      file && file.size > 0 && this.#header.length + file.size + end - textStart > this.naming.maxFileBytes;
    if (!file || kind === BREAK || (isFull && kind !== REST)) file = this.#nextFile(partition);
    file.size += end - textStart;
    return file;
  }

  #nextFile(partition: Partition): PartFile {
    const files = (this.#files[partition.number] ??= []);
    const name = this.naming.name.replace(
      /^[^.]*/,
      (stem) => `${stem}-${String(files.length).padStart(5, '0')}`,
    );
    const path = partition.folder ? `${partition.folder}/${name}` : name;
    return files[files.push({ path, partition, length: 0, crc: 0, size: 0, share: 0, at: -1 }) - 1]!;
  }

  async #append(file: PartFile, text: Buffer): Promise<void> {
    const path = join(this.folder, file.path);
    const isNew = file.length === 0;
    if (isNew) this.#makeFolder(dirname(path));
    await withFile(path, isNew ? 'w' : 'r+', async (fd) => {
      for (const bytes of isNew ? [this.#header, text] : [text]) await appendTo(fd, file, bytes);
    });
  }

  /** A compressor holds a megabyte or more, so files are compressed once they are whole, and only a few at a time. */
  async #finish(file: PartFile): Promise<void> {
    const path = join(this.folder, file.path);
    let fd = -1;
    const sink: Target = {
      name: path,
      open: () => Promise.resolve(),
      write: (bytes) => appendTo(fd, file, bytes),
      prepare: async (ending) => ending && appendTo(fd, file, ending),
      publish: () => Promise.resolve(),
      close: () => undefined,
    };
    const target = compressed(path, sink, undefined);
    if (target === sink) return withFile(path, 'r+', syncFile);

    const [plainPath, plainLength] = [`${path}.partial`, file.length];
    renameSync(path, plainPath);
    file.length = file.crc = 0;
    const plain = await open(plainPath, 'r');
    await withFile(path, 'w', async (opened) => {
      fd = opened;
      await target.open();
      await target.begin?.(undefined);
      const room = Buffer.allocUnsafe(Math.min(plainLength, 1024 * 1024));
      for (let count; (count = (await plain.read(room, 0, room.length, null)).bytesRead) > 0;) {
        this.checkAborted();
        await target.write(room.subarray(0, count));
      }
      await target.end?.();
      await target.prepare();
      await syncFile(fd);
    }).finally(() => Promise.all([plain.close(), target.close(false)]));
    unlinkSync(plainPath);
  }

  #makeFolder(path: string): void {
    if (this.#folders.has(path)) return;
    if (path !== this.folder) this.#makeFolder(dirname(path));
    mkdirSync(path);
    this.#folders.add(path);
  }

  /** Works on a few items at a time, and settles only when none is under way. */
  async #each<T>(items: readonly T[], work: (item: T) => Promise<void>): Promise<void> {
    let next = 0;
    const drain = async (): Promise<void> => {
      try {
        while (next < items.length) {
          this.checkAborted();
          await work(items[next++]!);
        }
      } finally {
        next = items.length;
      }
    };
    for (const end of await Promise.allSettled(Array.from({ length: CONCURRENCY }, drain)))
      if (end.status === 'rejected') throw end.reason;
  }
}

async function withFile(path: string, flags: string, use: (fd: number) => Promise<unknown>): Promise<void> {
  const fd = openSync(path, flags);
  await use(fd).finally(() => closeSync(fd));
}

async function appendTo(fd: number, file: PartFile, bytes: Buffer): Promise<void> {
  if (bytes.length === 0) return;
  await writeAt(fd, bytes, file.length);
  file.length += bytes.length;
  file.crc = crc32(bytes, file.crc);
}
