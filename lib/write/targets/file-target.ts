import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import { isReplaced, type LockedFile, openLocked } from '../../checkpoint/lock.js';
import { unsyncedWarning } from '../../checkpoint/sync.js';
import { orUndefined } from '../../codec/or-undefined.js';
import { CheckpointError } from '../../errors.js';
import type { Warn } from '../../protocol/messages.js';
import { shareListener } from '../../support/listeners.js';
import { adoptAccess, narrow, widestMode } from './access.js';
import { holds, startOf, syncFile, syncFolder, writeAllAt, writeAt } from './disk.js';
import { EarlySync } from './early-sync.js';
import { cannotWrite } from './errors.js';
import { replaceFile } from './replace-file.js';
import type { Extent, Mark, Target } from './target.js';

const REJECT_START = '{"index":';

/** Calls back on `process.exit` and on an uncaught error, which end the program before a run can clean up. */
export const onExit = shareListener((listener) => {
  process.on('exit', listener);
  return () => process.off('exit', listener);
});

/** A regular file. It is written as `NAME.partial`, which takes the place of `NAME` only once it is whole. */
export class FileTarget implements Target {
  readonly partialPath: string;
  #file: LockedFile | undefined;
  #length = 0;
  #crc = 0;
  /** `published`: what has been written so far is in the finished file of an earlier run, and in no partial one. */
  #state: 'untouched' | 'published' | 'writing' | 'renamed' | 'copied' = 'untouched';
  /** Whether the file that is being replaced has a second name, for `undo`. */
  #hasOld = false;
  /** The mark that `has` found in the finished file, if it did. */
  #foundPublished: Extent | undefined;
  /** When the partial file had last been written to, as it was read back. */
  #readBackMtime: number | undefined;
  readonly #earlySync = new EarlySync();
  #isReady = false;
  #stopWatchingExit: (() => void) | undefined;

  /** `path` has no symbolic link at its end, which a rename would replace. The file is never more open than `output`. */
  constructor(
    readonly name: string,
    private readonly path: string,
    private readonly hasCheckpoint: boolean,
    private readonly warn: Warn,
    private readonly output?: string,
  ) {
    this.partialPath = `${path}.partial`;
  }

  async open(): Promise<void> {
    if (fs.lstatSync(this.partialPath, { throwIfNoEntry: false })?.isFile() === false)
      throw cannotWrite(
        this.name,
        `${this.partialPath} is in the way, and is not a regular file. Remove it.`,
      );
    // A private file must not become readable by being written again.
    const widest = widestMode(this.path, this.output);
    const mode = fs.statSync(this.path, { throwIfNoEntry: false }) ? 0o600 : 0o666 & widest;
    this.#file = await openLocked(this.partialPath, this.warn, mode).catch((error: unknown) => {
      if (error instanceof CheckpointError) return undefined;
      throw error;
    });
    // Another run may have renamed the file and unlocked it since we opened it. It is then that run's finished output.
    if (!this.#file || isReplaced(this.#fd, this.partialPath))
      throw cannotWrite(
        this.name,
        'a live run is writing it. Wait for that run to end, or use another path.',
      );
    adoptAccess(this.partialPath, this.path, { fd: this.#fd, widest, isUnfinished: true });
  }

  async has(mark: Mark, ending?: Buffer): Promise<boolean> {
    const whole = ending ? { length: mark.length + ending.length, crc: crc32(ending, mark.crc) } : mark;
    const isPublished = fs.statSync(this.path, { throwIfNoEntry: false })?.size === whole.length;
    this.#foundPublished = isPublished && (await holds(this.path, 0, whole)) ? mark : undefined;
    return this.#foundPublished !== undefined || holds(this.partialPath, 0, mark);
  }

  async begin(mark: Mark | undefined): Promise<void> {
    [this.#length, this.#crc] = [mark?.length ?? 0, mark?.crc ?? 0];
    if (isReplaced(this.#fd, this.partialPath)) throw this.#disturbed();
    this.#state = mark && this.#foundPublished ? 'published' : 'writing';
    await promisify(fs.ftruncate)(this.#fd, this.#state === 'writing' ? this.#length : 0);
    // The end of the finished file is being dropped, so it has to be replaced even if nothing more is written.
    if (this.#state === 'published' && this.#length !== this.#foundPublished!.length)
      await this.#copyPublished();
    if (this.hasCheckpoint) await syncFolder(dirname(this.path));
    else this.#stopWatchingExit = onExit(() => this.#remove());
  }

  write(bytes: Buffer): Promise<void> {
    return this.writev([bytes]);
  }

  async writev(pieces: readonly Buffer[]): Promise<void> {
    if (this.#state === 'published') await this.#copyPublished();
    // Where no lock reaches, another run may have taken over the file, or even published it.
    this.#checkPartial();
    const length = await writeAllAt(this.#fd, pieces, this.#length);
    this.#length += length;
    this.#earlySync.noteWritten(this.#fd, length);
    for (const piece of pieces) this.#crc = crc32(piece, this.#crc);
  }

  async sync(): Promise<Mark> {
    await this.#earlySync.settle();
    if (!(await syncFile(this.#fd))) this.warn(unsyncedWarning(this.name));
    this.#checkPartial();
    return { length: this.#length, crc: this.#crc };
  }

  async prepare(ending?: Buffer): Promise<void> {
    if (this.#state === 'published') return;
    if (ending) await this.write(ending);
    await this.sync();
    await this.#readBack();
  }

  async ready(): Promise<void> {
    const widest = widestMode(this.path, this.output);
    if (this.#state === 'published') return narrow(this.path, widest);
    // The run may have waited long for its callbacks since `prepare`.
    if (fs.fstatSync(this.#fd).mtimeMs !== this.#readBackMtime) await this.#readBack();
    this.#checkPartial();
    adoptAccess(this.partialPath, this.path, { fd: this.#fd, widest });
    this.#isReady = true;
  }

  async publish(mayUndo: boolean): Promise<void> {
    if (!this.#isReady) await this.ready();
    if (mayUndo) this.#removeOldOfEarlierRelease();
    if (this.#state === 'published') return;
    const { name, path, partialPath } = this;
    const extent = { length: this.#length, crc: this.#crc };
    const beforeTry = (): void => {
      this.#checkPartial();
      if (mayUndo) this.#keepOld();
    };
    this.#state = await replaceFile({ name, path, partialPath, fd: this.#fd, extent, beforeTry });
    await syncFolder(dirname(this.path));
  }

  undo(): void {
    if (this.#state === 'copied') {
      fs.writeFileSync(this.path, fs.readFileSync(this.#oldPath));
      this.#state = 'writing';
    }
    if (this.#state !== 'renamed') return;
    // The name never leads nowhere, if links can be made.
    if (!this.#hasOld || !orUndefined(() => (fs.linkSync(this.path, this.partialPath), true)))
      fs.renameSync(this.path, this.partialPath);
    if (this.#hasOld) fs.renameSync(this.#oldPath, this.path);
    this.#state = 'writing';
  }

  async close(keepsPartial: boolean): Promise<void> {
    this.#stopWatchingExit?.();
    if (!this.#file) return;
    await this.#earlySync.settle().catch(() => undefined);
    if (this.#state !== 'untouched') fs.rmSync(this.#oldPath, { force: true });
    const isOwn = (this.#state === 'writing' || this.#state === 'copied') && !keepsPartial;
    if (isOwn || fs.fstatSync(this.#fd).size === 0) this.#remove();
    await this.#file.release();
  }

  get #fd(): number {
    return this.#file!.fd;
  }

  get #oldPath(): string {
    return `${this.path}.fork-reactor.partial-old`;
  }

  #checkPartial(): void {
    const size = this.#state === 'writing' ? this.#length : 0;
    if (isReplaced(this.#fd, this.partialPath) || fs.fstatSync(this.#fd).size !== size)
      throw this.#disturbed();
  }

  /** Only this shows that no other run has written over a part of the file. */
  async #readBack(): Promise<void> {
    this.#readBackMtime = fs.fstatSync(this.#fd).mtimeMs;
    if (!(await holds(this.#fd, 0, { length: this.#length, crc: this.#crc }))) throw this.#disturbed();
  }

  #disturbed(): Error {
    const remedy =
      'Make sure that no other container or machine writes the same file, and run the job again.';
    return cannotWrite(
      this.name,
      `something else has deleted or changed ${this.partialPath} during the run. ${remedy}`,
    );
  }

  #keepOld(): void {
    fs.rmSync(this.#oldPath, { force: true });
    if (!(this.#hasOld = fs.existsSync(this.path))) return;
    try {
      fs.linkSync(this.path, this.#oldPath);
    } catch {
      fs.writeFileSync(this.#oldPath, '', { mode: 0o600 });
      adoptAccess(this.#oldPath, this.path, { isUnfinished: true });
      fs.writeFileSync(this.#oldPath, fs.readFileSync(this.path));
    }
  }

  /** A killed run kept the old rejects under a name that a user's file may have too, so this goes by their first bytes. */
  #removeOldOfEarlierRelease(): void {
    const path = `${this.path}.partial-old`;
    const start = orUndefined(() => startOf(path, REJECT_START.length).toString());
    if (start === '' || start === REJECT_START) orUndefined(() => fs.unlinkSync(path));
  }

  #remove(): void {
    if (!isReplaced(this.#fd, this.partialPath)) orUndefined(() => fs.unlinkSync(this.partialPath));
  }

  /** The input has changed at its end since the job was finished. The finished file stays as it is until the longer one is whole. */
  async #copyPublished(): Promise<void> {
    const copy = (chunk: Buffer, position: number): Promise<void> => writeAt(this.#fd, chunk, position);
    if (!(await holds(this.path, 0, { length: this.#length, crc: this.#crc }, copy)))
      throw cannotWrite(this.name, 'something else has changed it during the run. Run the job again.');
    this.#state = 'writing';
  }
}
