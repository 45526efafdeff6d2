// This folder has the jobs whose unit is the input file: `mirrored`, and all that are `incremental`. Start at `store.ts`.
//
// - A *unit* is one input file on its way through a run, and its *draft* takes what its tasks make.
// - An *output* decides what becomes of drafts. The store knows nothing of that.
// - The *staging* folder holds files until they are whole.

import type { EncodedTask } from '../protocol/tasks.js';
import type { InputFile } from '../run/source/input-files.js';
import type { OutputSpec } from '../write/output-spec.js';

/** Takes the finished text of one input file, in order. Pieces are only lent. No call comes before the last has settled. */
export interface Draft {
  write(pieces: Buffer[]): Promise<void>;
  /** These are the last. */
  finish(pieces: Buffer[]): Promise<void>;
  /** Shows what it has made, if that goes file by file. */
  place?(): Promise<void>;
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
}

/** What a `PerFileStore` puts results into. */
export interface FileOutput extends Pick<OutputSpec, 'prefix' | 'columnsOf'> {
  /** What errors call it. */
  readonly name: string;
  /** Takes hold of the place, and changes no output. */
  open(): Promise<void>;
  draft(request: DraftRequest): Draft;
  /** The task has failed, and may have left something behind. */
  failed?(file: InputFile, task: EncodedTask): void;
  /** Every file is done. It does all that it can of publishing without showing anything more. */
  prepare(): Promise<void>;
  publish(): Promise<void>;
  close(): Promise<void>;
}
