import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { PieceKind, tagOf, TagReader } from '../../formats/tagged-text.js';
import type { Warn } from '../../protocol/messages.js';
import { syncFolder } from '../targets/disk.js';
import { cannotWrite } from '../targets/errors.js';
import { FileTarget } from '../targets/file-target.js';
import type { Mark, Target } from '../targets/target.js';
import { PartitionKeys } from './keys.js';
import { inspect, type Manifest } from './manifest.js';
import { writeNewFolder } from './new-folder.js';
import type { FileNaming } from './partitioner.js';
import { windowsOf } from './spool.js';

export interface FolderSpec extends FileNaming {
  /** An absolute path. */
  readonly folder: string;
  readonly hasKeys: boolean;
  /** A path such as its files will have. */
  readonly samplePath: string;
  /** Gives the text of a file that an earlier run has written. */
  textOf(path: string): AsyncIterable<Buffer>;
}

const [HEADER, CUT] = [PieceKind.Header, PieceKind.Cut].map((kind) => kind.charCodeAt(0));

/**
 * A folder of files. During the run, all their text goes to one spool, tagged with its keys, so that a commit syncs
 * one file however many keys there are. At the end that is split into a new folder, which takes the place of the old.
 */
export class FolderTarget implements Target {
  readonly name: string;
  readonly #spool: FileTarget;
  readonly #newPath: string;
  readonly #oldPath: string;
  /** They are followed during the run only to refuse too many at once. */
  readonly #keys = new PartitionKeys();
  /** That of the folder which is there, if all its files are. */
  #manifest: Manifest | undefined;
  /** Whether all that has been written so far is in that folder, and the spool is empty. */
  #isPublished = false;
  /** The mark that is kept, until something follows it. The spool then notes it, so that the files can be cut back to it. */
  #cut: Mark | undefined;
  #isLocked = false;
  #abort: { reason: unknown } | undefined;

  /** `path` has no symbolic link at its end, which a rename would replace. */
  constructor(
    private readonly spec: FolderSpec,
    private readonly path: string,
    hasCheckpoint: boolean,
    warn: Warn,
  ) {
    this.name = spec.folder;
    this.#spool = new FileTarget(this.name, `${path}.spool`, hasCheckpoint, warn);
    [this.#newPath, this.#oldPath] = [`${path}.partial-new`, `${path}.partial-old`];
  }

  async open(): Promise<void> {
    await this.#spool.open();
    this.#isLocked = true;
    await this.#mendSwap();
    const stats = fs.statSync(this.path, { throwIfNoEntry: false });
    if (stats?.isDirectory() === false)
      throw cannotWrite(this.name, 'it is no folder. Remove it, or give "partitioned" another path.');
    if (stats && stats.dev !== fs.statSync(dirname(this.path)).dev)
      throw cannotWrite(
        this.name,
        'it is a mount point, which cannot be replaced. Write to a folder inside it.',
      );
    this.#manifest = await this.#checkOwn(true);
  }

  async has(mark: Mark): Promise<boolean> {
    this.#isPublished = this.#isSourceOfFolder(mark);
    return this.#isPublished || this.#spool.has(mark);
  }

  async begin(mark: Mark | undefined): Promise<void> {
    const manifest = this.#manifest;
    const isCut = !!mark && this.#isPublished && !this.#isSourceOfFolder(mark);
    this.#isPublished = !!mark && (this.#isPublished || this.#isSourceOfFolder(mark));
    await this.#spool.begin(this.#isPublished ? undefined : mark);
    if (isCut) return this.#takeBackFiles(manifest!, manifest!.cut);
    if (!mark || this.#isPublished) return;
    for await (const window of windowsOf(this.#spool.partialPath, mark.length)) this.#noteKeys(window);
  }

  write(bytes: Buffer): Promise<void> {
    return this.writev([bytes]);
  }

  async writev(pieces: readonly Buffer[]): Promise<void> {
    const cut = this.#cut && JSON.stringify(this.#cut);
    this.#cut = undefined;
    if (this.#isPublished) await this.#takeBackFiles(this.#manifest!);
    if (cut) await this.#append(Buffer.from(tagOf(cut.length, PieceKind.Cut) + cut));
    for (const piece of pieces) this.#noteKeys(piece);
    await this.#spool.writev(pieces);
  }

  async sync(isKept = false): Promise<Mark> {
    const mark = this.#isPublished ? this.#manifest!.source : await this.#spool.sync();
    if (isKept) this.#cut = mark;
    return mark;
  }

  async prepare(): Promise<void> {
    if (this.#isPublished) return;
    await this.#spool.prepare();
    await this.#removeNew();
    const spool = { path: this.#spool.partialPath, source: await this.#spool.sync() };
    await writeNewFolder(this.#newPath, spool, this.spec, () => {
      if (this.#abort) throw this.#abort.reason;
    });
  }

  async publish(): Promise<void> {
    if (this.#isPublished) return;
    await this.#checkOwn(false);
    const old = fs.statSync(this.path, { throwIfNoEntry: false });
    if (old) {
      orUndefined(() => fs.chownSync(this.#newPath, old.uid, old.gid));
      orUndefined(() => fs.chmodSync(this.#newPath, old.mode & 0o7777));
      fs.renameSync(this.path, this.#oldPath);
    }
    try {
      fs.renameSync(this.#newPath, this.path);
    } catch (error) {
      if (old) fs.renameSync(this.#oldPath, this.path);
      throw error;
    }
    await syncFolder(dirname(this.path));
    // It goes under the name that is always ours to delete, since half of it could not be told from a user's files.
    if (old) orUndefined(() => fs.renameSync(this.#oldPath, this.#newPath));
  }

  abort(reason: unknown): void {
    this.#abort = { reason };
  }

  async close(keepsPartial: boolean): Promise<void> {
    try {
      if (this.#isLocked) await this.#removeNew();
    } finally {
      await this.#spool.close(keepsPartial);
    }
  }

  #isSourceOfFolder({ length, crc }: Mark): boolean {
    const { name, maxFileBytes } = this.spec;
    const manifest = this.#manifest;
    const isSame = manifest?.source.length === length && manifest.source.crc === crc;
    return isSame && manifest.name === name && (manifest.maxFileBytes ?? Infinity) === maxFileBytes;
  }

  async #append(bytes: Buffer): Promise<void> {
    this.#noteKeys(bytes);
    await this.#spool.write(bytes);
  }

  #noteKeys(bytes: Buffer): void {
    const reader = new TagReader(bytes);
    try {
      while (reader.next()) if (reader.kind !== HEADER && reader.kind !== CUT) this.#keys.partitionOf(reader);
    } catch (error) {
      throw cannotWrite(this.name, (error as Error).message);
    }
  }

  /** Gives the folder's manifest if all its files are there, and throws if it holds anything else. */
  async #checkOwn(isThorough: boolean): Promise<Manifest | undefined> {
    const { manifest, foreign, isWhole } = await inspect(this.path, isThorough);
    if (manifest?.version === 2 && manifest.keepsRemoved) {
      const reason =
        'it was written with "keepRemoved", and replacing it would delete what removed files have made';
      const remedy =
        'Set "incremental" and "keepRemoved" again. To drop that on purpose, run once with "keepRemoved: false" or delete the folder.';
      throw cannotWrite(this.name, `${reason}. ${remedy}`);
    }
    if (manifest?.version === 2 && manifest.pending)
      throw cannotWrite(
        this.name,
        'an incremental job was killed while changing it. Run that job again, or delete the folder.',
      );
    if (foreign === undefined) return isWhole && manifest?.version === 1 ? manifest : undefined;
    const reason = `it would be replaced as a whole, and holds ${foreign}, which is not as "partitioned" wrote it.`;
    throw cannotWrite(this.name, `${reason} Move that away, or write to a new folder.`);
  }

  #removeNew(): Promise<void> {
    return fs.promises.rm(this.#newPath, { recursive: true, force: true });
  }

  /** A run that was killed in the middle of its swap has left the old folder aside. */
  async #mendSwap(): Promise<void> {
    if (!fs.existsSync(this.#oldPath)) return;
    // The program may have made the missing folder again.
    orUndefined(() => fs.rmdirSync(this.path));
    if (!fs.existsSync(this.path)) return fs.renameSync(this.#oldPath, this.path);
    if ((await inspect(this.#oldPath, true)).foreign !== undefined)
      throw cannotWrite(this.name, `${this.#oldPath} is in the way. Move it away.`);
    await this.#checkOwn(false);
    await this.#removeNew();
    fs.renameSync(this.#oldPath, this.#newPath);
  }

  /** The input has grown since the job was finished. Its files go back into the spool, and stay until the new ones are whole. */
  async #takeBackFiles({ header, files }: Manifest, cut?: Manifest['cut']): Promise<void> {
    const headerLength = Buffer.byteLength(header);
    const kept = cut?.header ?? header;
    if (kept) await this.#append(Buffer.from(tagOf(Buffer.byteLength(kept), PieceKind.Header) + kept));
    for (const [place, { path, key }] of files.entries()) {
      const end = headerLength + (cut?.sizes[place] ?? Infinity);
      if (end === headerLength) continue;
      await this.#append(Buffer.from(tagOf(0, PieceKind.Break, key)));
      let at = 0;
      for await (const chunk of this.spec.textOf(join(this.path, path))) {
        const text = chunk.subarray(Math.max(0, headerLength - at), Math.max(0, end - at));
        at += chunk.length;
        await this.#append(Buffer.concat([Buffer.from(tagOf(text.length, PieceKind.Rest, key)), text]));
      }
    }
    if (!(await this.#checkOwn(true)))
      throw cannotWrite(this.name, 'something else has changed it during the run. Run the job again.');
    this.#isPublished = false;
  }
}
