import type { FileState } from '../../support/stamp.js';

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
  readonly state: FileState | undefined;
}

/** Hears where the tasks of each file begin and end. Files come in their order. */
export interface FileFollower {
  /** With `incremental`: the files that are sure not to be skipped. */
  readonly changed: readonly InputFile[] | undefined;
  /**
   * Gives the count of a file's tasks if they are to be left out, which then keep their indexes. A promise waits for
   * the tasks before them.
   */
  skip(file: InputFile, index: number): number | undefined | Promise<number | undefined>;
  /** Its first task, if it has any, gets this index and position. */
  began(file: InputFile, index: number, position: number): void;
  /** The next unpacked bytes from which its records are cut. They are only lent. */
  read(file: InputFile, bytes: Buffer): void;
  ended(file: InputFile, count: number): void;
}

/** The files of a source. They are listed once, so files that appear later are not read. */
export interface InputFiles {
  /** Lists and checks them, or rejects with an `InputError`. The rest may be used only after this. */
  open(): Promise<void>;
  readonly list: readonly InputFile[];
  /** Whether the tasks are the records of the files, and not their paths. */
  readonly hasRecords: boolean;
  /** What decides a file's tasks, beside its content. */
  readonly reading: unknown;
  /** Reads a regular file in chunks, with gzip and zstd undone if it `unpacks`. */
  bytesOf(file: InputFile, unpacks: boolean): AsyncIterable<Buffer>;
  /** Has `follower` told of each file. Call it before the first pull. */
  follow(follower: FileFollower): void;
  /** The folder or pattern that has the file with this real path, or would have it once it exists. */
  finderOf(realPath: string): string | undefined;
  /** Throws a `TypeError` if one of the folders or patterns has this file of the run's own, or would have it later. */
  checkApart(option: string, path: string): void;
}
