// How the parent describes files to workers, which parse records and format results but never open the files.

/** What a worker has to know of a file to parse its records. */
export type Layout = { readonly file: string } & (
  | { readonly kind: 'lines' | 'jsonLines' }
  | {
      readonly kind: 'csv';
      readonly delimiter: string;
      /** How many fields a record has, and how many empty ones may follow those. */
      readonly width: number;
      readonly padding: number;
      /** The names of a record's fields, each with its place in the row. Without them, records are arrays. */
      readonly columns?: readonly (readonly [name: string, place: number])[] | undefined;
    }
);

export interface CsvOutputFormat {
  readonly kind: 'csv';
  readonly delimiter: string;
  readonly header: boolean;
  readonly columns: readonly string[] | undefined;
  readonly escapeFormulas: boolean | undefined;
}

export type OutputFormat = { readonly kind: 'lines' | 'jsonLines' } | CsvOutputFormat;

/** A run has these if its tasks are records, or its results go to a file. */
export interface Formats {
  readonly output: OutputFormat | undefined;
}
