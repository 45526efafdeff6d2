import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { checkpointError, toCheckpointError } from '../../checkpoint/errors.js';
import { isReplaced, type LockedFile, openLocked } from '../../checkpoint/lock.js';
import { CheckpointReader } from '../../checkpoint/reader.js';
import { syncFile, syncFolder, unsyncedWarning } from '../../checkpoint/sync.js';
import { orUndefined } from '../../codec/or-undefined.js';
import type { Warn } from '../../protocol/messages.js';
import { systemClock } from '../../support/clock.js';
import { Pacer } from '../../support/pacer.js';
import { adoptAccess } from '../../write/targets/access.js';
import type { Entry, Piece } from './entry.js';
import { checkPreamble, HEAD_BYTES, Kind, PREAMBLE, RecordWriter } from './records.js';

const SYNC_MS = 500;
/** How much is read at once of many records, and of a single entry. */
const [WINDOW_BYTES, ENTRY_BYTES] = [256 * 1024, 512];

const toJson = (value: unknown): Buffer[] => [Buffer.from(JSON.stringify(value))];
const NO_PIECES: readonly Piece[] = [];

function piecesOf({ pieces = NO_PIECES, rejects, accepted }: Entry): readonly Piece[] {
  return (rejects ?? accepted)
    ? [...pieces, ...(rejects ?? []), ...(accepted ? piecesOf(accepted) : [])]
    : pieces;
}

/**
 * The checkpoint of an incremental job. The last record of the job counts, and the last one for each name.
 * It is written anew once it holds much that no longer counts.
 */
export class TableLog<Job> {
  job: Job | undefined;
  /** All but those that are shelved. */
  readonly entries = new Map<string, Entry>();
  /** Where the records of entries lie that this run is unlikely to need again. */
  readonly #shelved = new Map<string, number>();
  /** Of all the records that were ever shelved. Their mean stands for each, since a size for each would double the memory. */
  readonly #shelvings = { count: 0, bytes: 0 };
  /** Of the record of each entry in memory, and of each piece. */
  readonly #sizes = new Map<string | Piece, number>();
  readonly #writer: RecordWriter;
  #hasNews = false;
  #cancelSync: (() => void) | undefined;
  #syncing: Promise<void> = Promise.resolve();

  /** Whatever it refuses, it leaves as it was. */
  static async open<Job>(
    path: string,
    warn: Warn,
    onError: (error: unknown) => void,
  ): Promise<TableLog<Job>> {
    let file: LockedFile | undefined;
    try {
      // It holds output, which may be private.
      file = await openLocked(path, warn, 0o600);
      // The run that had the lock until now has put a compacted file in its place.
      if (isReplaced(file.fd, path))
        return await file.release().then(() => TableLog.open(path, warn, onError));
      const log = new TableLog<Job>(path, file, warn, onError);
      await log.#load();
      return log;
    } catch (error) {
      await file?.release().catch(() => undefined);
      throw toCheckpointError(path, error);
    }
  }

  private constructor(
    readonly path: string,
    private readonly file: LockedFile,
    private readonly warn: Warn,
    private readonly onError: (error: unknown) => void,
  ) {
    this.#writer = new RecordWriter(file.fd, checkPreamble(file.fd, path) ? PREAMBLE.length : 0);
  }

  setJob(job: Job): void {
    if (JSON.stringify(job) !== JSON.stringify(this.job)) this.#add(Kind.Job, toJson(job));
    this.job = job;
  }

  get(name: string): Entry | undefined {
    const position = this.#shelved.get(name);
    if (position === undefined) return this.entries.get(name);
    return JSON.parse(this.#read(position, this.#reader(ENTRY_BYTES)).toString()) as Entry;
  }

  /** As `set`, but it leaves an entry without pieces or stale outputs on the disk alone, since there may be millions. */
  shelve(entry: Entry): void {
    if (entry.stale ?? entry.accepted ?? piecesOf(entry).length > 0) return this.set(entry);
    this.#shelved.set(entry.name, this.#writer.end);
    this.#shelvings.bytes += this.#add(Kind.Entry, toJson(entry));
    this.#shelvings.count++;
    this.entries.delete(entry.name);
  }

  set(entry: Entry): void {
    const text = JSON.stringify(entry);
    this.#shelved.delete(entry.name);
    this.#sizes.set(entry.name, this.#add(Kind.Entry, [Buffer.from(text)]));
    // Parsed, it has no fields that are undefined, and takes a third of the memory.
    this.entries.set(entry.name, JSON.parse(text) as Entry);
  }

  delete(name: string): void {
    this.#add(Kind.Gone, toJson(name));
    this.entries.delete(name);
  }

  addPiece(parts: readonly Buffer[]): Piece {
    const piece = this.#writer.end;
    this.#sizes.set(piece, this.#add(Kind.Piece, parts));
    return piece;
  }

  readPiece(piece: Piece): Buffer {
    return this.#read(piece, this.#reader(this.#sizes.get(piece)!));
  }

  #reader(windowBytes: number): CheckpointReader {
    return this.#onDisk(
      () => (this.#writer.flush(), new CheckpointReader(this.file.fd, windowBytes, { lends: true })),
    );
  }

  #read(position: number, reader: CheckpointReader): Buffer {
    const record = this.#onDisk(() => reader.at(position));
    if (!record) throw this.#disturbed();
    return record.payload.subarray(HEAD_BYTES);
  }

  /** From here on, a kill loses nothing that was added. */
  flush(): void {
    this.#onDisk(() => this.#writer.flush());
    this.#cancelSync ??= systemClock.after(SYNC_MS, () => void this.sync().catch(this.onError));
  }

  /** Resolves once the disk has all that was added. */
  sync(): Promise<void> {
    this.#cancelSync?.();
    this.#cancelSync = undefined;
    return (this.#syncing = this.#syncing.then(async () => {
      if (!this.#hasNews) return;
      this.#hasNews = false;
      try {
        this.#writer.flush();
        if (!(await syncFile(this.file.fd))) this.warn(unsyncedWarning(this.path));
      } catch (error) {
        throw toCheckpointError(this.path, error);
      }
      if (isReplaced(this.file.fd, this.path)) throw this.#disturbed();
    }));
  }

  /** It never rejects, since the file is good as it is, whether or not it can be compacted. */
  async close(): Promise<void> {
    await this.sync()
      .then(() => this.#compactIfDue())
      .catch(() => undefined);
    await this.file.release().catch(() => undefined);
  }

  #add(kind: number, parts: readonly Buffer[]): number {
    this.#hasNews = true;
    return this.#onDisk(() => this.#writer.add(kind, parts));
  }

  #onDisk<T>(step: () => T): T {
    try {
      return step();
    } catch (error) {
      throw toCheckpointError(this.path, error);
    }
  }

  #disturbed(): Error {
    const remedy = 'Keep it where no other program touches it, and run the job again.';
    return checkpointError(this.path, 'it was changed, replaced or deleted during the run', remedy);
  }

  /** An entry that is lost only has its file done again, so this steps over damage. */
  async #load(): Promise<void> {
    const [reader, pacer, writer] = [
      new CheckpointReader(this.file.fd, WINDOW_BYTES, { lends: true }),
      new Pacer(),
      this.#writer,
    ];
    const isNew = fs.fstatSync(this.file.fd).size <= PREAMBLE.length;
    for (
      let record;
      (record = reader.at(writer.end) ?? reader.firstAfter(writer.end));
      writer.end = record.end
    ) {
      const { position, end, payload } = record;
      if (position > writer.end) this.warn(damageWarning(this.path, writer.end));
      const kind = payload.readDoubleLE();
      const value: unknown =
        kind === Kind.Piece ? undefined : JSON.parse(payload.toString('utf8', HEAD_BYTES));
      if (kind === Kind.Piece) this.#sizes.set(position, end - position);
      else if (kind === Kind.Job) this.job = value as Job;
      else if (kind === Kind.Gone) this.entries.delete(value as string);
      else if (piecesOf(value as Entry).every((piece) => this.#sizes.has(piece))) {
        this.entries.set((value as Entry).name, value as Entry);
        this.#sizes.set((value as Entry).name, end - position);
      }
      if (pacer.isDue) await pacer.rest();
    }
    if (fs.fstatSync(this.file.fd).size > writer.end) fs.ftruncateSync(this.file.fd, writer.end);
    if (isNew) await syncFolder(dirname(this.path));
  }

  async #compactIfDue(): Promise<void> {
    let liveBytes = JSON.stringify(this.job ?? '').length;
    for (const entry of this.entries.values()) {
      liveBytes += this.#sizes.get(entry.name)!;
      for (const piece of piecesOf(entry)) liveBytes += this.#sizes.get(piece)!;
    }
    liveBytes += (this.#shelved.size * this.#shelvings.bytes) / (this.#shelvings.count || 1);
    if (this.#writer.end <= 1.25 * liveBytes + 1024) return;

    const path = fs.realpathSync(this.path);
    const partialPath = `${path}.partial`;
    const fd = fs.openSync(
      partialPath,
      fs.constants.O_WRONLY | fs.constants.O_CREAT | fs.constants.O_TRUNC | fs.constants.O_NOFOLLOW,
      0o600,
    );
    try {
      await this.#writeLive(new RecordWriter(fd, 0));
      await syncFile(fd);
      adoptAccess(partialPath, path, { fd });
      fs.renameSync(partialPath, path);
    } finally {
      fs.closeSync(fd);
      orUndefined(() => fs.rmSync(partialPath, { force: true }));
    }
  }

  async #writeLive(writer: RecordWriter): Promise<void> {
    const pacer = new Pacer();
    const copy = async (pieces: readonly Piece[] | undefined): Promise<Piece[] | undefined> => {
      const moved: Piece[] = [];
      for (const piece of pieces ?? []) {
        moved.push(writer.end);
        writer.add(Kind.Piece, [this.readPiece(piece)]);
        if (pacer.isDue) await pacer.rest();
      }
      return pieces && moved;
    };
    const withCopies = async (entry: Entry): Promise<Entry> =>
      Object.assign({}, entry, {
        pieces: await copy(entry.pieces),
        rejects: await copy(entry.rejects),
        accepted: entry.accepted && (await withCopies(entry.accepted)),
      });
    if (this.job) writer.add(Kind.Job, toJson(this.job));
    for (const entry of this.entries.values()) {
      writer.add(Kind.Entry, toJson(piecesOf(entry).length > 0 ? await withCopies(entry) : entry));
      if (pacer.isDue) await pacer.rest();
    }
    const reader = this.#reader(WINDOW_BYTES);
    for (const position of Float64Array.from(this.#shelved.values()).sort()) {
      writer.add(Kind.Entry, [this.#read(position, reader)]);
      if (pacer.isDue) await pacer.rest();
    }
    writer.flush();
  }
}

function damageWarning(path: string, position: number): Parameters<Warn>[0] {
  return {
    cause: 'damaged checkpoint',
    message:
      `The checkpoint ${path} is damaged at byte ${position}, so the files recorded there are done again. ` +
      'If "keepRemoved" has kept anything only in the checkpoint, restore that from a copy.',
  };
}
