import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { isMirrored, stagedNameOf } from '../../formats/mirrored.js';
import { writingOf } from '../../formats/partitioned.js';
import type { OutputFormat } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import type { EncodedTask } from '../../protocol/tasks.js';
import type { InputFile } from '../../run/source/input-files.js';
import { fewAtOnce, syncFile, syncFolder } from '../../write/targets/disk.js';
import { toOutputError } from '../../write/targets/errors.js';
import { adoptAccess } from '../../write/targets/replace-file.js';
import type { Draft, DraftRequest, FileOutput } from '../output.js';
import { Staging } from '../staging.js';
import { RecordFileStager, type Staged, withFile, workerFile } from './drafts.js';
import type { MirrorNames } from './names.js';

/** A folder with a file for each input. Each is made in the staging folder, and renamed once it is whole. */
export class Mirror implements FileOutput {
  readonly name: string;
  readonly prefix: string | undefined;
  /** The folders that have gained a name. */
  readonly #folders = new Set<string>();
  /** For folders within the output's that lie on another disk. */
  readonly #mounted = new Map<string, Promise<Staging>>();

  constructor(
    private readonly names: MirrorNames,
    private readonly format: OutputFormat,
    private readonly staging: Staging,
    private readonly hasRecords: boolean,
    private readonly warn: Warn,
  ) {
    this.name = names.folder;
    this.prefix = isMirrored(format) ? undefined : writingOf(format).prefixOf?.(format);
  }

  readonly columnsOf: FileOutput['columnsOf'] = (names) =>
    isMirrored(this.format) ? undefined : writingOf(this.format).columnsOf?.(this.format, names);

  async open(): Promise<void> {
    await this.staging.open(this.warn);
    for (const [first, second] of this.names.alike)
      if (this.#areOneName(this.names.of(first), this.names.of(second)))
        throw this.names.collision(first, second);
  }

  draft(request: DraftRequest): Draft {
    const name = this.names.of(request.file);
    const path = this.names.pathOf(name);
    const stager = isMirrored(this.format)
      ? workerFile(path, () => this.#stagedPath(name, request.index, request.attempt()))
      : new RecordFileStager(
          path,
          join(this.staging.path, `${request.index}-${crypto.randomUUID()}`),
          request,
        );
    const named = (error: unknown): never => {
      throw toOutputError(path, error);
    };
    let staged: Staged | undefined;
    return {
      write: (pieces) => stager.write(pieces).catch(named),
      finish: async (pieces) => {
        // The one task of a path stands for its whole file.
        if (this.hasRecords || !request.hasFailed()) staged = await stager.finish(pieces).catch(named);
      },
      place: async () => staged && this.#place(staged.path, path).catch(named),
    };
  }

  failed(file: InputFile, { index, attempt }: EncodedTask): void {
    const path = this.#stagedPath(this.names.of(file), index, attempt);
    if (isMirrored(this.format)) orUndefined(() => fs.rmSync(path, { force: true, recursive: true }));
  }

  prepare(): Promise<void> {
    return fewAtOnce([...this.#folders], syncFolder);
  }

  publish(): Promise<void> {
    return Promise.resolve();
  }

  async close(): Promise<void> {
    await Promise.allSettled(
      [this.staging, ...this.#mounted.values()].map(async (each) => (await each).close()),
    );
  }

  #stagedPath(name: string, index: number, attempt: number): string {
    return join(this.staging.path, stagedNameOf(name, index, attempt));
  }

  /** Asks the disk, with the first parts in which the two differ. */
  #areOneName(first: string, second: string): boolean {
    const others = second.split('/');
    return first.split('/').every((part, place) => {
      if (part === others[place]) return true;
      fs.writeFileSync(join(this.staging.path, part), '');
      const isSame = fs.existsSync(join(this.staging.path, others[place]!));
      fs.unlinkSync(join(this.staging.path, part));
      return isSame;
    });
  }

  async #place(staged: string, path: string): Promise<void> {
    const folder = dirname(path);
    if (!this.#folders.has(folder)) this.#makeFolder(folder);
    try {
      replace(staged, path);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EXDEV') throw error;
      const copy = join((await this.#stagingIn(folder)).path, basename(staged));
      await fs.promises.copyFile(staged, copy);
      await withFile(copy, 'r+', syncFile);
      replace(copy, path);
      fs.unlinkSync(staged);
    }
  }

  #makeFolder(folder: string): void {
    const top = dirname(fs.mkdirSync(folder, { recursive: true }) ?? join(folder, 'x'));
    for (let each = folder; each.length >= top.length && !this.#folders.has(each); each = dirname(each))
      this.#folders.add(each);
  }

  #stagingIn(folder: string): Promise<Staging> {
    const { dev } = fs.statSync(folder);
    let top = folder;
    while (
      dirname(top) !== this.name &&
      fs.statSync(dirname(top)).dev === dev &&
      !fs.lstatSync(top).isSymbolicLink()
    )
      top = dirname(top);
    if (!this.#mounted.has(top)) {
      const staging = new Staging(top);
      this.#mounted.set(
        top,
        staging.open(this.warn).then(() => staging),
      );
    }
    return this.#mounted.get(top)!;
  }
}

/** A file that is replaced passes on its mode and its owner. */
function replace(staged: string, path: string): void {
  const old = fs.lstatSync(path, { throwIfNoEntry: false });
  if (old?.isFile()) {
    const fd = fs.openSync(staged, 'r');
    adoptAccess(fd, staged, old);
    fs.closeSync(fd);
  }
  fs.renameSync(staged, path);
}
