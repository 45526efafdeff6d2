import type { ByteWriter } from '../codec/byte-writer.js';
import type { Layout, OutputFormat, Suggestion } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import { type EncodedTask, endOf, startOf, type TaskRange } from '../protocol/tasks.js';
import type { Rule } from '../support/check.js';
import type { ScanRules } from './record-scanner.js';

export interface LineOptions {
  /** For reading: a `TextDecoder` label, such as `'windows-1252'`. With `'utf-8'`, a record with other bytes fails alone. @defaultValue UTF-8, or what a byte-order mark says */
  encoding?: string | undefined;
  /** For reading: how many physical lines to pass over at the top of each file. @defaultValue 0 */
  skipLines?: number | undefined;
  /** For reading: a larger record is an `InputError`. @defaultValue 64 */
  maxRecordMb?: number | undefined;
}

export interface RecordOptions extends LineOptions {
  /**
   * For reading: whether the `field=value` folders in a file's path are added to records that lack the field, as strings or `null`.
   * @defaultValue they are not, with a warning
   */
  pathKeys?: boolean | undefined;
}

/** Whether a file is the only input, one of several, or in a folder that `partitioned` has written. */
export type Origin = 'alone' | 'shard' | 'ours';

export interface Line {
  readonly text: string;
  readonly number: number;
  /** Its bytes are not UTF-8. */
  readonly isInvalidUtf8?: boolean;
}

/** What the top of a file says about the rest. */
export interface Head {
  readonly layout: Layout;
  readonly scanRules: Omit<ScanRules, 'maxRecordMb'>;
  /** The fields of the first record, where the layout names no columns. */
  readonly firstFields?: () => readonly string[] | undefined;
  /** Options with which both the top of the file and these lines from further down fit. */
  readonly suggestFor?: (text: string) => Promise<Suggestion | undefined>;
}

/**
 * Finds the head in the lines so far, from after `skipLines`. It gives nothing if it needs more, and must decide if `isAll`.
 * `isWhole` says that the file ends with them.
 */
export type SniffHead = (
  lines: readonly Line[],
  isAll: boolean,
  warn: Warn,
  isWhole: boolean,
) => Head | undefined | Promise<Head | undefined>;

/** A layout that a file may have had in an earlier run. Each record that it could parse has the same value now. */
export interface FormerLayout {
  readonly layout: Layout;
  readonly hadOtherOptions: boolean;
  /** Whether it differs by what the sniffer found in fewer lines. */
  readonly hasGrown: boolean;
}

/** Gives the value of a record, or throws what is wrong with it. With `range`, the rest of that will be asked for next. */
export type Parse = (task: EncodedTask, range?: TaskRange) => unknown;

export interface Formatter {
  /** Gives one record of the output without its line end, or throws why the format cannot hold it. */
  format(value: unknown): string;
  /** A quicker way to the same record and its line end. It gives false, and appends nothing, for a value that it leaves to `format`. */
  write?(out: ByteWriter, value: unknown): boolean;
  /** If that record cannot be finished before the output's columns are known: the names of its cells, as JSON. */
  readonly keys?: string;
}

/** The columns of an output that has them. */
export interface Columns {
  readonly names: readonly string[];
  /** What the file begins with, which may be the empty text. */
  headerRow(warn: Warn): string;
  /** Puts the cells of records with other keys under their columns. Throws if a cell has none. */
  rearrange(keys: string, records: Buffer): Buffer;
}

/** All that differs between kinds of file: how one is cut, parsed and written. `index.ts` lists them. */
export interface Format<
  Options extends LineOptions = LineOptions,
  OwnLayout extends Layout = Layout,
  Output extends OutputFormat = OutputFormat,
> {
  readonly kind: string;
  /** Whether its records are just text. */
  readonly hasNoFields?: boolean;
  /** For the options that it has beside those of every file. */
  readonly optionRules?: Record<string, Rule>;
  /** What is wrong with options that are each right by themselves. */
  conflictOf?(options: Options): string | undefined;
  /** Whether its layouts will have fields that the workers of wire 3 do not know. */
  hasDialect?(options: Options): boolean;
  /** In the parent, once for each file. */
  sniffer(file: string, options: Options, origin: Origin): SniffHead;
  /** The fields that all records with this layout have. */
  columnsIn?(layout: OwnLayout): readonly string[] | undefined;
  parser(layout: OwnLayout, warn: Warn): Parse;
  formerLayouts?(layout: OwnLayout): FormerLayout[];
  /** `path` is missing for a stream. */
  outputOf(options: Options, path: string | undefined): Output;
  /** What each file of the output begins with, before any header. */
  prefixOf?(output: Output): string;
  /** What a checkpoint knows the output's format by, if that is not the format itself. */
  identityOf?(output: Output): unknown;
  /** `columns` are those inferred from the first record, once it has come. */
  formatter(output: Output, columns: readonly string[] | undefined, warn: Warn): Formatter;
  /** Those with these names, or else the ones that the options state. */
  columnsOf?(output: Output, names: readonly string[] | undefined): Columns | undefined;
}

export function textOf(task: EncodedTask): string {
  return task.block.bytes.toString(undefined, startOf(task), endOf(task));
}

export function isFields(record: unknown): record is Record<string, unknown> {
  return typeof record === 'object' && record !== null && !Array.isArray(record);
}

/** What its `toJSON` gives, or else the record itself. */
export function standInOf(record: unknown): unknown {
  const toJSON = (record as { toJSON?: unknown } | null)?.toJSON;
  return typeof toJSON === 'function' ? toJSON.call(record, '') : record;
}

/** A field may be named `constructor`, which every object would otherwise seem to have. */
export function fieldOf(record: object, name: string): unknown {
  const value = (record as Record<string, unknown>)[name];
  return name in Object.prototype && !Object.hasOwn(record, name) ? undefined : value;
}
