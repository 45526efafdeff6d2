import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { PieceKind, tagOf, TagReader } from '../../formats/tagged-text.js';
import type { Warn } from '../../protocol/messages.js';
import { linkOrCopy } from '../targets/disk.js';
import { cannotWrite, toUnplaced } from '../targets/errors.js';
import { FileTarget, onExit } from '../targets/file-target.js';
import type { Mark, Target } from '../targets/target.js';
import { clearStaging, completeChange, replaceInPlace } from './change.js';
import { PartitionKeys } from './keys.js';
import { type Contents, inspect, type Manifest, readManifest } from './manifest.js';
import { writeNewFolder } from './new-folder.js';
import type { FileNaming } from './partitioner.js';
import { windowsOf } from './spool.js';
import { Swap } from './swap.js';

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
 * Where the old one cannot be moved, its files are replaced one by one.
 */
export class FolderTarget implements Target {
  readonly name: string;
  readonly #spool: FileTarget;
  readonly #swap: Swap;
  /** They are followed during the run only to refuse too many at once. */
  readonly #keys = new PartitionKeys();
  /** That of the folder which is there, if all its files are. */
  #manifest: Manifest | undefined;
  /** Whether all that has been written so far is in that folder, and the spool is empty. */
  #isPublished = false;
  /** The mark that is kept, until something follows it. The spool then notes it, so that the files can be cut back to it. */
  #cut: Mark | undefined;
  /** How far the new folder has come. */
  #stage: 'none' | 'begun' | 'whole' | 'shown' = 'none';
  #isSwappable = true;
  #stopWatchingExit: (() => void) | undefined;
  #abort: { reason: unknown } | undefined;

  /** `path` has no symbolic link at its end, which a rename would replace. */
  constructor(
    private readonly spec: FolderSpec,
    private readonly path: string,
    private readonly hasCheckpoint: boolean,
    warn: Warn,
  ) {
    this.name = spec.folder;
    this.#spool = new FileTarget(this.name, `${path}.spool`, hasCheckpoint, warn, path);
    this.#swap = new Swap(this.name, path);
  }

  get keptPath(): string | undefined {
    return this.#stage === 'whole' ? this.#swap.newPath : undefined;
  }

  async open(): Promise<void> {
    const { path } = this;
    const spool = fs.statSync(this.#spool.partialPath, { throwIfNoEntry: false });
    await this.#spool.open();
    await this.#swap.recover(spool !== undefined);
    // An empty spool is deleted even by a run that does not begin, and would then vouch for nothing.
    if (spool?.size === 0) await this.#swap.clear();
    if (fs.statSync(path, { throwIfNoEntry: false })?.isDirectory() === false)
      throw cannotWrite(this.name, 'it is no folder. Remove it, or give "partitioned" another path.');
    const found = readManifest(path);
    if (found?.version === 2 && found.pending?.manifest) await completeChange(path, found);
    this.#manifest = wholeManifestOf(await this.#checkOwn(true));
    await clearStaging(path);
  }

  async has(mark: Mark): Promise<boolean> {
    this.#isPublished = this.#isSourceOfFolder(mark);
    return this.#isPublished || this.#spool.has(mark);
  }

  async begin(mark: Mark | undefined): Promise<void> {
    await this.#swap.clear();
    this.#stage = 'begun';
    if (!this.hasCheckpoint) this.#stopWatchingExit = onExit(() => this.#swap.clearNow());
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
    this.#swap.makeNew();
    const spool = { path: this.#spool.partialPath, source: await this.#spool.sync() };
    await writeNewFolder({ folder: this.#swap.newPath, old: this.path }, spool, this.spec, () => {
      if (this.#abort) throw this.#abort.reason;
    });
    this.#stage = 'whole';
  }

  ready(): Promise<void> {
    return this.#whilePublishing(async () => {
      const { bystanders } = await this.#checkOwn(false);
      // Only a file can be in both folders at once.
      this.#isSwappable = bystanders.every(([, isFile]) => isFile);
      for (const [path] of this.#isSwappable ? bystanders : []) {
        const copy = join(this.#swap.newPath, path);
        fs.mkdirSync(dirname(copy), {
          recursive: true,
          mode: fs.statSync(dirname(join(this.path, path))).mode,
        });
        await linkOrCopy(join(this.path, path), copy);
      }
    });
  }

  publish(): Promise<void> {
    return this.#whilePublishing(async () => {
      if (!this.#isSwappable || !(await this.#swap.swap()))
        await replaceInPlace(this.path, this.#swap.newPath);
      this.#stage = 'shown';
    });
  }

  abort(reason: unknown): void {
    this.#abort = { reason };
  }

  async close(keepsPartial: boolean): Promise<void> {
    this.#stopWatchingExit?.();
    try {
      if (this.#stage !== 'none' && !(keepsPartial && this.keptPath)) await this.#swap.clear();
    } catch {
      // The spool shows the next run that what is left is ours.
      keepsPartial = true;
    }
    await this.#spool.close(keepsPartial);
  }

  async #whilePublishing(step: () => Promise<void>): Promise<void> {
    if (this.#isPublished) return;
    await step().catch((error: unknown) => {
      throw toUnplaced(this.name, error);
    });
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

  /** Throws if the folder holds anything that must not be replaced. */
  async #checkOwn(isThorough: boolean): Promise<Contents> {
    const contents = await inspect(this.path, isThorough);
    const { manifest, foreign } = contents;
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
    if (foreign === undefined) return contents;
    const reason = `it would be replaced as a whole, and holds ${foreign}, which is not as "partitioned" wrote it.`;
    throw cannotWrite(this.name, `${reason} Move that away, or write to a new folder.`);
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
    if (!wholeManifestOf(await this.#checkOwn(true)))
      throw cannotWrite(this.name, 'something else has changed it during the run. Run the job again.');
    this.#isPublished = false;
  }
}

function wholeManifestOf({ manifest, isWhole }: Contents): Manifest | undefined {
  return isWhole && manifest?.version === 1 ? manifest : undefined;
}
