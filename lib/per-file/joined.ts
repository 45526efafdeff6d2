import { crc32 } from 'node:zlib';
import type { Columns } from '../formats/format.js';
import { identityOf, writingOf } from '../formats/partitioned.js';
import type { OutputFormat } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import { stampAt } from '../support/stamp.js';
import { cannotWrite } from '../write/targets/errors.js';
import type { Target } from '../write/targets/target.js';
import {
  type Draft,
  type DraftRequest,
  type FileOutput,
  keptDraft,
  OTHER_FORMAT,
  type Published,
  shapeOf,
} from './output.js';
import { DROP_KEPT, type Entry } from './table/entry.js';
import type { FileTable } from './table/table.js';

const WRITE_BYTES = 1024 * 1024;

/** One file. The text of each input stays in the checkpoint, and a run joins all of it anew. */
export class Joined implements FileOutput {
  readonly name: string;
  readonly identity: unknown;
  readonly otherIdentity = OTHER_FORMAT;
  readonly shape: string;
  /** The checksum of the inputs' names, in their order. */
  #order = 0;
  #isUpToDate = false;

  /** `path` is missing for a stream. */
  constructor(
    private readonly target: Target,
    readonly path: string | undefined,
    private readonly format: OutputFormat,
    private readonly warn: Warn,
  ) {
    this.name = target.name;
    this.identity = identityOf(format);
    this.shape = shapeOf(format);
  }

  readonly columnsOf = (names: readonly string[] | undefined): Columns | undefined =>
    writingOf(this.format).columnsOf?.(this.format, names);

  open(): Promise<void> {
    return this.target.open();
  }

  draft(request: DraftRequest): Draft {
    return keptDraft(request, false);
  }

  async prepare(table: FileTable | undefined, inferred: readonly string[] | undefined): Promise<void> {
    const { standing, published, log } = table!;
    this.#order = standing.reduce((crc, { name }) => crc32(`${name}\0`, crc), 0);
    this.#isUpToDate = published !== undefined && published === this.#signature();
    if (this.#isUpToDate) return;

    const { target, format } = this;
    const ofKept = standing.find(({ written, columns }) => written > 0 && columns)?.columns;
    const columns =
      this.columnsOf(inferred) ?? (ofKept ? this.columnsOf(JSON.parse(ofKept) as string[]) : undefined);
    const header = (writingOf(format).prefixOf?.(format) ?? '') + (columns?.headerRow(this.warn) ?? '');
    let [waiting, length]: [Buffer[], number] = [[Buffer.from(header)], 0];
    const write = (pieces: Buffer[]): Promise<void> =>
      target.writev?.(pieces) ?? target.write(Buffer.concat(pieces));
    await target.begin?.(undefined);
    for (const entry of standing) {
      for (const piece of entry.pieces ?? []) {
        waiting.push(this.#arranged(log.readPiece(piece), entry, columns));
        if ((length += waiting.at(-1)!.length) < WRITE_BYTES) continue;
        await write(waiting);
        [waiting, length] = [[], 0];
      }
    }
    await write(waiting);
    await target.end?.();
    await target.prepare();
  }

  ready(): Promise<void> | undefined {
    return this.#isUpToDate ? undefined : this.target.ready?.();
  }

  async publish(): Promise<Published> {
    if (!this.#isUpToDate) await this.target.publish(false);
    return { published: this.#signature() };
  }

  abort(reason: unknown): void {
    this.target.abort?.(reason);
  }

  close(keepsPartial: boolean): Promise<void> | void {
    return this.target.close(keepsPartial);
  }

  #signature(): string | undefined {
    const stamp = this.path === undefined ? undefined : stampAt(this.path);
    return stamp === undefined ? undefined : `${this.#order} ${stamp}`;
  }

  /** The rows of a removed file may be from before the columns changed. */
  #arranged(text: Buffer, { name, columns: own }: Entry, columns: Columns | undefined): Buffer {
    if (!own || !columns || own === JSON.stringify(columns.names)) return text;
    try {
      return columns.rearrange(own, text);
    } catch (cause) {
      const reason = `"keepRemoved" has kept the rows of ${name}, and the output lacks some of their columns, ${own}`;
      throw cannotWrite(this.name, `${reason}. List them all in "columns". ${DROP_KEPT}`, cause);
    }
  }
}
