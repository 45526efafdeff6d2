import type { Stamp } from '../../support/stamp.js';

/** A file or stream that tasks come from. */
export interface InputFile {
  /** What errors and `context.location` call it. */
  readonly name: string;
  /** Its absolute path, and that with all links followed. A stream has neither. */
  readonly path: string | undefined;
  readonly realPath: string | undefined;
  /** Its path from the folder that all the inputs are in, with slashes. */
  readonly relative: string;
  /** As it was when it was listed. Only a regular file has one. */
  readonly stamp: Stamp | undefined;
}

/** Hears where the tasks of each file begin and end. Files come in their order. */
export interface FileFollower {
  /** Its first task, if it has any, gets this index and position. */
  began(file: InputFile, index: number, position: number): void;
  ended(file: InputFile, count: number): void;
}

/** The files of a source. They are listed once, so files that appear later are not read. */
export interface InputFiles {
  /** Lists and checks them, or rejects with an `InputError`. The rest may be used only after this. */
  open(): Promise<void>;
  readonly list: readonly InputFile[];
  /** Whether the tasks are the records of the files, and not their paths. */
  readonly hasRecords: boolean;
  /** Has `follower` told of each file. Call it before the first pull. */
  follow(follower: FileFollower): void;
  /** The folder or pattern that has the file with this real path, or would have it once it exists. */
  finderOf(realPath: string): string | undefined;
  /** Throws a `TypeError` if one of the folders or patterns has this file of the run's own, or would have it later. */
  checkApart(option: string, path: string): void;
}
