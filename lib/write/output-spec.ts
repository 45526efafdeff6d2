import type { Columns } from '../formats/format.js';
import type { Target } from './targets/target.js';

/** What a `WriteStore` puts results into: a file, a stream, a folder or a total. */
export interface OutputSpec {
  /** The real path of the file or folder, if the output has one. */
  readonly path?: string | undefined;
  /** That of the output itself, and that of the rejects if the job has those. */
  readonly targets: Target[];
  /** What else decides the output, beside the action and `shared`. A checkpoint stores its fingerprint. */
  readonly identity: unknown;
  /** Why a checkpoint with another fingerprint cannot be used. */
  readonly otherIdentity: string;
  /** What it begins with, before any header. */
  readonly prefix?: string | undefined;
  /** Code of the parent that the output depends on. */
  readonly version?: Readonly<Record<string, string>>;
  /** Where a pause saves what has finished out of turn, if tasks must not run twice. */
  readonly aheadPath?: string | undefined;
  /** Those with these names, or else the ones that the options state. */
  columnsOf?(names: readonly string[] | undefined): Columns | undefined;
}
