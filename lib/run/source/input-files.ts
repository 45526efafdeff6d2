import type { Stamp } from '../../support/stamp.js';

/** A file or stream that tasks come from. */
export interface InputFile {
  /** What errors and `context.location` call it. */
  readonly name: string;
  /** Its absolute path, and that with all links followed. A stream has neither. */
  readonly path: string | undefined;
  readonly realPath: string | undefined;
  /** As it was when it was listed. Only a regular file has one. */
  readonly stamp: Stamp | undefined;
}

/** The files of a source. They are listed once, so files that appear later are not read. */
export interface InputFiles {
  /** Lists and checks them, or rejects with an `InputError`. The rest may be used only after this. */
  open(): Promise<void>;
  readonly list: readonly InputFile[];
  /** Throws a `TypeError` if one of the folders or patterns has this file of the run's own, or would have it later. */
  checkApart(option: string, path: string): void;
}
