// How the parent describes files to workers, which parse records and format results but never open the files.
// Each format in `lib/formats` adds fields of its own. Checkpoints and older hosts know them all by name.

/** What a worker has to know of a file to parse its records. Files that are read alike share one. */
export interface Layout {
  readonly kind: string;
  /** Seeds the hash of each record, so that a checkpoint notices when they are parsed in another way. */
  readonly seed?: number;
  /** The fields that its path adds to each record. Only a job with `pathKeys` has them, so others keep their seeds. */
  readonly pathFields?: readonly (readonly [field: string, value: string | null])[];
}

export interface OutputFormat {
  readonly kind: string;
}

/** A run has these if its tasks are records, or its results go to a file. */
export interface Formats {
  readonly output: OutputFormat | undefined;
  /** Whether results may come as finished text. A client of an older release takes only sections. */
  readonly takesText?: boolean;
  /** Whether the sums of finished text include the hash of its records, for a checkpoint. */
  readonly hashesRecords?: boolean;
  /** Whether records are parsed with options that a host of an older release would ignore. */
  readonly hasDialect?: boolean;
  /** Whether layouts may have `pathFields`, which such a host would ignore too. */
  readonly hasPathKeys?: boolean;
}

/** Options to add to those of a reader. */
export interface Suggestion {
  encoding?: string;
  skipLines?: number;
  delimiter?: string;
  quote?: string | false;
  escape?: string;
  comment?: string;
  trim?: boolean;
  unevenRows?: boolean;
  header?: boolean;
  columns?: readonly string[];
}
