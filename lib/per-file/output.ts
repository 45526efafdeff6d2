// This folder has the jobs whose unit is the input file: `mirrored`, and all that are `incremental`. Start at `store.ts`.
//
// - A *unit* is one input file on its way through a run, and its *draft* takes what its tasks make.
// - An *output* decides what becomes of drafts. The store knows nothing of that.
// - The *staging* folder holds files until they are whole.

import type { OutputFormat } from '../protocol/formats.js';
import type { EncodedTask } from '../protocol/tasks.js';
import type { InputFile } from '../run/source/input-files.js';
import type { OutputSpec } from '../write/output-spec.js';
import type { Entry, Made, OutputFile, Piece } from './table/entry.js';
import type { FileTable, TableOutput } from './table/table.js';

export const OTHER_FORMAT = "the output's format has changed";

/** Takes the finished text of one input file, in order. Bytes are only lent. No call comes before the last has settled. */
export interface Draft {
  write(bytes: Buffer[]): Promise<void>;
  /** These are the last. */
  finish(bytes: Buffer[]): Promise<Made>;
  /** Shows the file that it has made, if that goes one by one, and gives it with its stamp. */
  place?(): Promise<OutputFile | undefined>;
}

export interface DraftRequest {
  readonly file: InputFile;
  /** Of its first task. */
  readonly index: number;
  /** What a file of this text begins with. It is known once there is text, or none will come. */
  header(): Buffer[];
  /** The attempt whose result came last. */
  attempt(): number;
  hasFailed(): boolean;
  /** Puts bytes into the checkpoint. Only with `incremental`. */
  keep(bytes: Buffer[]): Piece;
}

/** What an output has to tell the table once it is published. */
export interface Published {
  readonly updated?: readonly Entry[];
  readonly published?: string | undefined;
}

/** What a `PerFileStore` puts results into. There is a table only with `incremental`. */
export interface FileOutput extends TableOutput, Pick<OutputSpec, 'prefix' | 'columnsOf'> {
  /** What errors call it. */
  readonly name: string;
  /** Whether what it throws is the run's error as it is, and no fault of a file. */
  readonly passesErrors?: boolean;
  /** Whether each input's rows have columns of their own, and not those of the first record of all. */
  readonly hasOwnColumns?: boolean;
  /** The path of its one file, if it has no `folder` and is no stream. */
  readonly path?: string | undefined;
  /** Takes hold of the place. */
  open(): Promise<void>;
  /** These files are about to be done. It throws if their outputs cannot go where they belong. */
  makeWay?(table: FileTable, changed: readonly InputFile[]): Promise<void>;
  draft(request: DraftRequest): Draft;
  /** The task has failed, and may have left something behind. */
  failed?(file: InputFile, task: EncodedTask): void;
  /** Every file is done. It does all that it can of publishing without showing anything more. `columns` are the inferred ones. */
  prepare(table: FileTable | undefined, columns: readonly string[] | undefined): Promise<void>;
  ready?(): Promise<void> | undefined;
  publish(table: FileTable | undefined): Promise<Published>;
  abort?(reason: unknown): void;
  close(keepsPartial: boolean): Promise<void> | void;
}

/** A draft whose text stays in the checkpoint, behind its header if it `hasHeader`. */
export function keptDraft(request: DraftRequest, hasHeader: boolean): Draft {
  const pieces: Piece[] = [];
  const write = (bytes: Buffer[]): Promise<void> => {
    const header = hasHeader && pieces.length === 0 && bytes.length > 0 ? request.header() : [];
    if (bytes.length > 0) pieces.push(request.keep([...header, ...bytes]));
    return Promise.resolve();
  };
  return { write, finish: (bytes) => write(bytes).then(() => ({ pieces })) };
}

/** Formats of one shape differ only in what a file begins with, in their columns, or in single cells. */
export function shapeOf(format: OutputFormat): string {
  return JSON.stringify([format.kind, Reflect.get(format, 'delimiter'), Reflect.get(format, 'by')]);
}
