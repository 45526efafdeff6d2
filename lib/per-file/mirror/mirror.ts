import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { isMirrored, stagedNameOf } from '../../formats/mirrored.js';
import { identityOf, writingOf } from '../../formats/partitioned.js';
import type { OutputFormat } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import type { EncodedTask } from '../../protocol/tasks.js';
import type { InputFile, InputFiles } from '../../run/source/input-files.js';
import { stampAt, stateAt } from '../../support/stamp.js';
import { foldCase } from '../../write/folder/keys.js';
import { removeOutputs } from '../../write/folder/remove.js';
import { realPathCache } from '../../write/paths.js';
import { Placer } from '../../write/targets/access.js';
import { fewAtOnce, syncFile, syncFolder, withFile } from '../../write/targets/disk.js';
import { toOutputError } from '../../write/targets/errors.js';
import { type Draft, type DraftRequest, type FileOutput, OTHER_FORMAT, type Published } from '../output.js';
import { Staging } from '../staging.js';
import type { Entry, OutputFile } from '../table/entry.js';
import type { FileTable } from '../table/table.js';
import { makeWay } from './conflicts.js';
import { RecordFileStager, type Staged, workerFile } from './drafts.js';
import type { MirrorNames } from './names.js';

/** A folder with a file for each input. Each is made in the staging folder, and renamed once it is whole. */
export class Mirror implements FileOutput {
  readonly name: string;
  readonly folder: string;
  readonly prefix: string | undefined;
  readonly identity: unknown;
  readonly otherIdentity = OTHER_FORMAT;
  readonly shape = 'files';
  readonly hasOwnColumns = true;
  /** The folders that have gained a name. */
  readonly #folders = new Set<string>();
  /** For folders within the output's that lie on another disk. */
  readonly #mounted = new Map<string, Promise<Staging>>();
  readonly #placer = new Placer();

  constructor(
    private readonly names: MirrorNames,
    private readonly format: OutputFormat,
    private readonly staging: Staging,
    private readonly inputs: InputFiles,
    private readonly warn: Warn,
  ) {
    this.name = this.folder = names.folder;
    this.identity = ['mirrored', names.name, isMirrored(format) ? undefined : identityOf(format)];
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
        if (this.inputs.hasRecords || !request.hasFailed()) staged = await stager.finish(pieces).catch(named);
        return { outputs: staged && [{ path: name, length: staged.length, crc: staged.crc }] };
      },
      place: async () => {
        if (!staged) return undefined;
        await this.#place(staged.path, path).catch(named);
        return { path: name, length: staged.length, crc: staged.crc, stamp: stampAt(path) };
      },
    };
  }

  makeWay(table: FileTable, changed: readonly InputFile[]): Promise<void> {
    return makeWay(this.names, table, changed);
  }

  accepts(file: InputFile, { outputs }: Entry): boolean {
    return !outputs || outputs[0]!.path === this.names.of(file);
  }

  failed(file: InputFile, { index, attempt }: EncodedTask): void {
    const path = this.#stagedPath(this.names.of(file), index, attempt);
    if (isMirrored(this.format)) orUndefined(() => fs.rmSync(path, { force: true, recursive: true }));
  }

  prepare(): Promise<void> {
    return fewAtOnce([...this.#folders], syncFolder);
  }

  /** The new files are in place already, so all that is left is to delete the old ones. */
  async publish(table: FileTable | undefined): Promise<Published> {
    if (!table) return {};
    const { outdated, dropped } = table;
    const old = [
      ...dropped.flatMap(({ outputs = [] }) => outputs),
      ...[...dropped, ...outdated].flatMap(({ stale = [] }) => stale),
    ];
    if (old.length === 0) return {};
    // What was an output may be an input by now. And a disk that ignores case has one file for two spellings.
    const inputs = new Set(this.inputs.list.map(({ realPath }) => realPath));
    const realPathOf = realPathCache();
    const current = new Set(table.standing.flatMap(({ outputs = [] }) => outputs.map(({ path }) => path)));
    const folded = new Map([...current].map((path) => [foldCase(path), path]));
    const inodeOf = (name: string | undefined): number =>
      (name && stateAt(this.names.pathOf(name))?.ino) || NaN;
    const isSpared = ({ path }: OutputFile): boolean =>
      current.has(path) ||
      inputs.has(realPathOf(this.names.pathOf(path))) ||
      inodeOf(path) === inodeOf(folded.get(foldCase(path)));
    await fewAtOnce(
      await removeOutputs(
        this.folder,
        old.filter((each) => !isSpared(each)),
      ),
      syncFolder,
    );
    return { updated: outdated.map((entry) => ({ ...entry, stale: undefined })) };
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
      this.#placer.place(staged, path);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EXDEV') throw error;
      const copy = join((await this.#stagingIn(folder)).path, basename(staged));
      await fs.promises.copyFile(staged, copy);
      await withFile(copy, 'r+', syncFile);
      this.#placer.place(copy, path);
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
