import type { FailureCause } from '../../run/progress/causes.js';
import type { Stamp } from '../../support/stamp.js';
import type { Extent } from '../../write/targets/target.js';

// Checkpoints store these as JSON, and docs/checkpoint-format.md describes them.

/** Where a piece of bytes lies in the log. */
export type Piece = number;

export interface Content {
  readonly length: number;
  readonly hash: string;
  /** The checksum of its first bytes, if it has enough of them. */
  readonly head?: number | undefined;
}

/** A file that we have written, by its path from the output's folder. */
export interface OutputFile extends Extent {
  readonly path: string;
  /** Once it has its name. */
  readonly stamp?: Stamp | undefined;
  /** Only for `partitioned`. */
  readonly key?: string | undefined;
}

/** What an input file has made: files, or else pieces of text or of a value. */
export interface Made {
  readonly outputs?: readonly OutputFile[] | undefined;
  readonly pieces?: readonly Piece[] | undefined;
  /** What its parts are named by. */
  readonly label?: string | undefined;
}

/** How the tasks of an input file went. */
export interface Done extends Made {
  /** Of its first task, as the lines of its `rejects` count. */
  readonly index: number;
  readonly succeeded: number;
  readonly failed: number;
  readonly written: number;
  readonly rejects?: readonly Piece[] | undefined;
  readonly causes?: readonly FailureCause[] | undefined;
  /** Its failures may not come again, or it has changed during its task. */
  readonly mustRedo?: true | undefined;
  /** The columns of its rows as JSON, and whether they came from its own first record. */
  readonly columns?: string | undefined;
  readonly givesColumns?: true | undefined;
}

/** All that the table knows of one input file. */
export interface Entry extends Done {
  readonly name: string;
  /** Of the job that made it. That changes with the code, `shared` and the options. */
  readonly generation: string;
  /** What kind of bytes its pieces are. */
  readonly shape: string;
  /** It vouches for the content. There is none if it might not show a later edit. */
  readonly stamp?: Stamp | undefined;
  /** What its tasks met: the unpacked bytes for records, and the stored ones for a path. There is none if that cannot be read, or the path has failed. */
  readonly content?: Content | undefined;
  /** For a path under `keepRemoved`, if it differs. */
  readonly unpacked?: Content | undefined;
  /** Earlier outputs, which the next run that succeeds deletes. */
  readonly stale?: readonly OutputFile[] | undefined;
  /** The entry before, if this one has failures and no run has accepted them yet. It stands again if the file is removed. */
  readonly accepted?: Entry | undefined;
  /** The file is gone, and what it made is `kept`, or else `replaced` by that of the file which it has become. */
  readonly removal?: 'kept' | 'replaced' | undefined;
}

/** Stands for the entry before a file's first. */
export const NO_ENTRY: Entry = {
  name: '',
  generation: '',
  shape: '',
  index: 0,
  succeeded: 0,
  failed: 0,
  written: 0,
  removal: 'replaced',
};

export const DROP_KEPT = 'To drop that on purpose, run the job once with "keepRemoved: false".';
