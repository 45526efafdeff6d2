/** How far a file had been written when it was synced, with all that it takes to go on from there. */
export interface Mark {
  /** The length and checksum of the bytes in the file. */
  readonly length: number;
  readonly crc: number;
  /** Only for a total: where those bytes begin in the checkpoint. */
  readonly position?: number;
  /** Only for a compressed file: the text that those bytes hold, and the text after it that is not compressed yet. */
  readonly gzip?: { text: Extent; tail: Extent & { slot: number } };
  readonly zstd?: Mark['gzip'];
}

export type Extent = Pick<Mark, 'length' | 'crc'>;

/**
 * Where the bytes of one output go. No method but `abort` is called before the call before it has settled.
 * `has` and `sync` serve a checkpoint, so a stream lacks them.
 */
export interface Target {
  /** What errors call it. */
  readonly name: string;
  /** Whether what it throws is the run's error as it is, and no fault of a file. */
  readonly passesErrors?: boolean;
  /** Where the finished work lies, if that is not the partial file. */
  readonly keptPath?: string | undefined;
  /** Takes hold of the place, and changes no output. */
  open(): Promise<void>;
  /** Whether all that `mark` counts is still there. `ending` follows it in a finished file. */
  has?(mark: Mark, ending?: Buffer): Promise<boolean>;
  /** Goes on from a mark that it `has`, or starts anew. What lies beyond is dropped. */
  begin?(mark: Mark | undefined): Promise<void>;
  write(bytes: Buffer): Promise<void>;
  /** As `write` for each piece, where one call for all costs less. None of them is empty. */
  writev?(pieces: readonly Buffer[]): Promise<void>;
  /** No more will be written. */
  end?(): Promise<void>;
  /**
   * Resolves once the disk has all that was written. With `isKept`, a later run has to be able to `begin` at this mark
   * even after more has been written and published. That is asked for at most once.
   */
  sync?(isKept?: boolean): Promise<Mark>;
  /** Does all that it can of publishing without showing anything. `ending` follows all that was written. */
  prepare(ending?: Buffer): Promise<void>;
  /** Makes the last checks. The output does before the rejects are published, so that the two appear close together. */
  ready?(): Promise<void>;
  /** Shows the output under its name. With `mayUndo`, it keeps what `undo` needs until it is closed. */
  publish(mayUndo: boolean): Promise<void>;
  /** Puts back what `publish` has replaced, as far as it can. */
  undo?(): void;
  /** Ends a wait for a stream's reader. */
  abort?(reason: unknown): void;
  /** Lets go. Unfinished output is deleted, unless a checkpoint counts on it. */
  close(keepsPartial: boolean): Promise<void> | void;
}
