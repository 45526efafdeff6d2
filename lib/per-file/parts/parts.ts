import * as fs from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import type { Columns } from '../../formats/format.js';
import { identityOf, writingOf } from '../../formats/partitioned.js';
import { PieceKind, tagOf, TagReader } from '../../formats/tagged-text.js';
import type { OutputFormat } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import type { InputFile } from '../../run/source/input-files.js';
import { stampAt } from '../../support/stamp.js';
import { clearStaging, completeChange, stagingOf, writeManifest } from '../../write/folder/change.js';
import type { FolderSpec } from '../../write/folder/folder-target.js';
import { PartitionKeys } from '../../write/folder/keys.js';
import { type IncrementalManifest, isBystander, readManifest } from '../../write/folder/manifest.js';
import { Partitioner } from '../../write/folder/partitioner.js';
import { fewAtOnce } from '../../write/targets/disk.js';
import { cannotWrite } from '../../write/targets/errors.js';
import { FileTarget } from '../../write/targets/file-target.js';
import {
  type Draft,
  type DraftRequest,
  type FileOutput,
  keptDraft,
  OTHER_FORMAT,
  type Published,
  shapeOf,
} from '../output.js';
import type { Entry, OutputFile } from '../table/entry.js';
import type { FileTable, Recovered } from '../table/table.js';

/** What the manifest says of an input. That is enough to keep its parts, or to see that a new file takes its place. */
type Listed = Pick<Entry, 'name' | 'label' | 'content' | 'unpacked' | 'written'>;

/** Readable, the same on every disk, and different for each name. */
function labelOf({ relative }: InputFile): string {
  const readable = relative.replace(/[^\w-]+/g, '_').slice(-100);
  return `${readable}-${crc32(relative).toString(16).padStart(8, '0')}`;
}

/** A partitioned folder in which each input has parts of its own. Their text waits in the checkpoint until all are done. */
export class Parts implements FileOutput {
  readonly name: string;
  readonly identity: unknown;
  readonly otherIdentity = OTHER_FORMAT;
  readonly shape: string;
  readonly prefix: string | undefined;
  /** The spool of a job that replaces the whole folder, which is held only to keep such a job out. */
  readonly #lock: FileTarget;
  #manifest: ReturnType<typeof readManifest<Listed>>;
  /** What `prepare` has staged. */
  #next: { manifest: IncrementalManifest<Listed>; staged: Entry[] } | undefined;
  #hasStaged = false;
  #abort: { reason: unknown } | undefined;

  /** `folder` is its real path. */
  constructor(
    private readonly spec: FolderSpec,
    readonly folder: string,
    private readonly format: OutputFormat,
    private readonly warn: Warn,
  ) {
    this.name = spec.folder;
    this.identity = [identityOf(format), spec.name, spec.maxFileBytes];
    this.shape = shapeOf(format) + shapeOf(Reflect.get(format, 'file') as OutputFormat);
    this.prefix = writingOf(format).prefixOf?.(format);
    this.#lock = new FileTarget(this.name, `${folder}.spool`, false, warn);
  }

  readonly columnsOf = (names: readonly string[] | undefined): Columns | undefined =>
    writingOf(this.format).columnsOf?.(this.format, names);

  async open(): Promise<void> {
    const { folder } = this;
    await this.#lock.open().catch((error: NodeJS.ErrnoException) => {
      // A mount point may be all that this user can write.
      if (!/^E(ACCES|PERM|ROFS)$/.test(error.code ?? '') || !fs.existsSync(folder)) throw error;
    });
    if (fs.statSync(folder, { throwIfNoEntry: false })?.isDirectory() === false)
      throw cannotWrite(this.name, 'it is no folder. Remove it, or give "partitioned" another path.');
    const found = readManifest<Listed>(folder);
    if (found?.version === 2 && found.pending) await completeChange(folder, found);
    this.#manifest = found?.version === 2 && found.pending ? readManifest(folder) : found;
    await clearStaging(folder);
  }

  recover(entries: ReadonlyMap<string, Entry>): Recovered {
    const manifest = this.#manifest;
    if (!manifest && ![...entries.values()].some(({ outputs, stale }) => outputs ?? stale))
      this.#checkEmpty();
    if (manifest?.version !== 2) return { entries: [], keepsRemoved: false };
    const parts = manifest.inputs.map((): OutputFile[] => []);
    for (const { input, ...part } of manifest.files) parts[input]?.push(part);
    const signatureOf = (outputs: readonly OutputFile[] = []): string =>
      outputs.map(({ path, crc }) => path + crc).join();
    // A project that has moved has other names for the same parts.
    const known = new Set(Array.from(entries.values(), ({ label, outputs }) => label + signatureOf(outputs)));
    const waiting = new Set(
      [...entries.values()].flatMap(({ name, pieces, stale }) => (pieces ? [name, signatureOf(stale)] : [])),
    );
    const none = { generation: '', shape: this.shape, index: 0, succeeded: 0, failed: 0 };
    const recovered = manifest.inputs
      .map((input, place) => ({ ...none, ...input, outputs: parts[place]! }))
      .filter(
        ({ name, label, outputs }) =>
          !known.has(label + signatureOf(outputs)) &&
          !waiting.has(name) &&
          !(outputs.length > 0 && waiting.has(signatureOf(outputs))),
      );
    const { keepsRemoved, origin } = manifest;
    return { entries: recovered, keepsRemoved, origin: recovered.length > 0 ? origin : undefined };
  }

  accepts(file: InputFile, { label }: Entry): boolean {
    return label?.replace(/_+$/, '') === labelOf(file);
  }

  draft(request: DraftRequest): Draft {
    const draft = keptDraft(request, true);
    return {
      ...draft,
      finish: async (bytes) => ({ ...(await draft.finish(bytes)), label: labelOf(request.file) }),
    };
  }

  async prepare(table: FileTable | undefined): Promise<void> {
    const [{ standing, dropped, keepsRemoved, cwd }, keys] = [table!, new PartitionKeys()];
    const labels = new Set<string | undefined>();
    for (const { label, outputs = [] } of standing.filter(({ pieces }) => !pieces)) {
      labels.add(label);
      for (const { key } of outputs) noteKey(keys, key);
    }
    const add: string[] = [];
    const staged = new Map<Entry, Entry>();
    await fewAtOnce(
      standing.filter(({ pieces }) => pieces),
      async (entry) => {
        let label = entry.label!;
        // A kept file may have had the same path from another folder.
        while (labels.has(label)) label += '_';
        labels.add(label);
        const outputs = await this.#split(table!, entry, label, keys, add);
        staged.set(entry, { ...entry, label, outputs, pieces: undefined, stale: undefined });
      },
    );

    const entries = standing.map((entry) => staged.get(entry) ?? entry);
    const files = entries.flatMap(({ outputs = [] }, input) =>
      outputs.map(({ path, key, length, crc }) => ({ path, key: key ?? '', length, crc, input })),
    );
    const wanted = new Set(files.map(({ path }) => path));
    const ours = [...standing, ...dropped].flatMap(({ outputs = [], stale = [] }) => [...outputs, ...stale]);
    const unwanted = [...ours, ...(this.#manifest?.files ?? [])].filter(({ path }) => !wanted.has(path));
    const remove = [
      ...new Map(unwanted.map(({ path, length, crc }) => [path + crc, { path, length, crc }])).values(),
    ];
    const inputs = entries.map(({ name, label, content, unpacked, written }) => ({
      name,
      label,
      content,
      unpacked,
      written,
    }));
    this.#next = {
      manifest: {
        pending: { add, remove },
        version: 2,
        keepsRemoved,
        origin: { home: this.folder, cwd },
        inputs,
        files,
      },
      staged: [...staged.values()],
    };
  }

  async publish(): Promise<Published> {
    const [{ folder }, { manifest, staged }] = [this, this.#next!];
    const { pending, ...settled } = manifest;
    if (
      pending!.add.length + pending!.remove.length > 0 ||
      JSON.stringify(settled) !== JSON.stringify(this.#manifest)
    ) {
      await writeManifest(folder, manifest);
      await completeChange(folder, manifest);
    }
    const left = pending!.remove.filter(({ path }) => fs.existsSync(join(folder, path)));
    if (left[0]) {
      // They stay listed, under no input, so that every run warns until they are gone.
      const files = [...settled.files, ...left.map((part) => ({ ...part, key: '', input: -1 }))];
      await writeManifest(folder, { ...settled, files });
      const message = `${join(folder, left[0].path)} is out of date, but something else has changed it, so it stays. Delete it, or readers of the folder get its records too.`;
      this.warn({ cause: 'changed part', message });
    }
    const stamped = (part: OutputFile): OutputFile => ({ ...part, stamp: stampAt(join(folder, part.path)) });
    return { updated: staged.map((entry) => ({ ...entry, outputs: entry.outputs!.map(stamped) })) };
  }

  abort(reason: unknown): void {
    this.#abort = { reason };
  }

  async close(): Promise<void> {
    const isOurs = this.#next !== undefined || this.#hasStaged;
    try {
      // The parts of a change that has been decided wait for the next run.
      if (isOurs && !(readManifest(this.folder) as IncrementalManifest | undefined)?.pending)
        await clearStaging(this.folder);
    } finally {
      await this.#lock.close(false);
    }
  }

  #checkEmpty(): void {
    const foreign =
      fs.existsSync(this.folder) && fs.readdirSync(this.folder).find((name) => !isBystander(name));
    if (foreign)
      throw cannotWrite(
        this.name,
        `it holds ${foreign}, which "partitioned" has not written. Move that away, or write to a new folder.`,
      );
  }

  /** Stages the parts of one input, and adds their paths to `add`. */
  async #split(
    { log }: FileTable,
    { pieces }: Entry,
    label: string,
    keys: PartitionKeys,
    add: string[],
  ): Promise<OutputFile[]> {
    const staging = stagingOf(this.folder);
    if (!this.#hasStaged) fs.mkdirSync(staging, { recursive: true });
    this.#hasStaged = true;
    const paths = new Map<string, string>();
    const partitioner = new Partitioner({
      naming: this.spec,
      keys,
      pathOf: ({ folder }, number) => {
        const name = this.spec.name.replace(
          /^[^.]*/,
          (stem) => `${stem}-${label}-${String(number).padStart(5, '0')}`,
        );
        const staged = join(staging, String(add.length));
        add.push(folder ? `${folder}/${name}` : name);
        paths.set(staged, add.at(-1)!);
        return staged;
      },
      checkAborted: () => {
        if (this.#abort) throw this.#abort.reason;
      },
    });
    function* texts(): Generator<Buffer> {
      for (const piece of pieces!) yield log.readPiece(piece);
    }
    const parts = await partitioner.split(texts());
    return parts.map(({ path, partition, length, crc }) => ({
      path: paths.get(path)!,
      key: String(partition.key),
      length,
      crc,
    }));
  }
}

/** So a new key gets no folder that a disk could take for this one's. */
function noteKey(keys: PartitionKeys, key = ''): void {
  const reader = new TagReader(Buffer.from(tagOf(0, PieceKind.Record, key)));
  reader.next();
  keys.partitionOf(reader);
}
