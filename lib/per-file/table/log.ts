import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { checkpointError, toCheckpointError } from '../../checkpoint/errors.js';
import {
  INCREMENTAL_VERSION,
  MAGIC,
  readAt,
  RECORD_HEADER,
  sealRecord,
  WRITE_MAGIC,
  writeAt,
} from '../../checkpoint/format.js';
import { isReplaced, type LockedFile, openLocked } from '../../checkpoint/lock.js';
import { CheckpointReader } from '../../checkpoint/reader.js';
import { syncFile, syncFolder, unsyncedWarning } from '../../checkpoint/sync.js';
import { ByteWriter } from '../../codec/byte-writer.js';
import { orUndefined } from '../../codec/or-undefined.js';
import type { Warn } from '../../protocol/messages.js';
import { systemClock } from '../../support/clock.js';
import { Pacer } from '../../support/pacer.js';
import { adoptAccess } from '../../write/targets/replace-file.js';
import type { Entry, Piece } from './entry.js';

// docs/checkpoint-format.md describes these bytes.
const PREAMBLE = Buffer.concat([MAGIC, Buffer.from([INCREMENTAL_VERSION, 0, 0, 0])]);
/** A payload begins with one of these (f64), and eight bytes of zeros. */
const Kind = { Job: -3, Entry: -4, Gone: -5, Piece: -6 } as const;
const HEAD_BYTES = 16;
const SYNC_MS = 500;
const FLUSH_BYTES = 1024 * 1024;

/** Appends records to a file. */
class RecordWriter {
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

const toJson = (value: unknown): Buffer[] => [Buffer.from(JSON.stringify(value))];
const NO_PIECES: readonly Piece[] = [];
const piecesOf = ({ pieces = NO_PIECES, rejects }: Entry): readonly Piece[] =>
  rejects ? [...pieces, ...rejects] : pieces;

/**
 * The checkpoint of an incremental job. The last record of the job counts, and the last one for each name.
 * It is written anew once it holds much that no longer counts.
 */
export class TableLog<Job> {
  job: Job | undefined;
  readonly entries = new Map<string, Entry>();
  /** Of the last record for each name, and of each piece. */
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

  set(entry: Entry): void {
    const text = JSON.stringify(entry);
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
    const size = this.#sizes.get(piece)!;
    const record = this.#onDisk(
      () => (this.#writer.flush(), new CheckpointReader(this.file.fd, size).at(piece)),
    );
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
      new CheckpointReader(this.file.fd, 256 * 1024),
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
      adoptAccess(fd, partialPath, fs.fstatSync(this.file.fd));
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
    if (this.job) writer.add(Kind.Job, toJson(this.job));
    for (const entry of this.entries.values()) {
      const moved = piecesOf(entry).length > 0 && {
        pieces: await copy(entry.pieces),
        rejects: await copy(entry.rejects),
      };
      writer.add(Kind.Entry, toJson(moved ? Object.assign({}, entry, moved) : entry));
      if (pacer.isDue) await pacer.rest();
    }
    writer.flush();
  }
}

/** Gives false for a new file, which a power cut can leave short or full of zeros. */
function checkPreamble(fd: number, path: string): boolean {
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

function damageWarning(path: string, position: number): Parameters<Warn>[0] {
  return {
    cause: 'damaged checkpoint',
    message:
      `The checkpoint ${path} is damaged at byte ${position}, so the files recorded there are done again. ` +
      'If "keepRemoved" has kept anything only in the checkpoint, restore that from a copy.',
  };
}
