import type { Layout, OutputFormat } from '../../protocol/formats.js';
import { type Rule, rules } from '../../support/check.js';
import type { RecordOptions } from '../format.js';

export interface CsvOptions extends RecordOptions {
  /** One character. @defaultValue detected when reading; when writing a comma, or a tab for `.tsv` */
  delimiter?: string | undefined;
  /** Whether the file has a header row. Without one, records are arrays unless `columns` names them. @defaultValue true */
  header?: boolean | undefined;
  /** Picks the columns and their order. With `header: false`, it names them. @defaultValue those of the header, or of the first record */
  columns?: readonly string[] | undefined;
  /** For reading: the character around a field that holds delimiters or line ends, or `false` where quotes are text. @defaultValue `'"'` */
  quote?: string | false | undefined;
  /** For reading: a character, usually a backslash, that inside quotes makes the next quote or itself plain text. @defaultValue none */
  escape?: string | undefined;
  /** For reading: lines that begin with this text, outside quotes, are skipped. @defaultValue none */
  comment?: string | undefined;
  /** For reading: whether to drop the spaces and tabs around names and cells, outside quotes. @defaultValue false */
  trim?: boolean | undefined;
  /** For reading: whether a short row is filled with `''`. Arrays keep their own length. A value beyond the named columns still fails. @defaultValue false */
  unevenRows?: boolean | undefined;
  /**
   * For writing: whether text that a spreadsheet would run gets a leading `'`. That also marks `+49 30 1234`, and does not
   * protect a reader that splits at another delimiter. @defaultValue it does, with a warning
   */
  escapeFormulas?: boolean | undefined;
  /** For writing: whether the file begins with a byte-order mark, which Excel needs for UTF-8. @defaultValue false */
  bom?: boolean | undefined;
}

/** The options that say how rows are read, beside the delimiter. Workers need them, and older ones do not know them. */
export const ROW_OPTIONS = ['quote', 'escape', 'comment', 'trim', 'unevenRows'] as const;
export type RowOptions = Pick<CsvOptions, (typeof ROW_OPTIONS)[number]>;

/** Excel's way to name the delimiter, which it pads like any other row when it saves the file again. */
export const SEP_LINE = /^"?sep=(?!["\r\n])(\p{ASCII})"?[,;\t|]*$/iu;

const isSign = (value: unknown): boolean => typeof value === 'string' && /^[!-~]$/.test(value);

export const optionRules: Record<Exclude<keyof CsvOptions, keyof RecordOptions>, Rule> = {
  delimiter: {
    expected: 'one ASCII character that is no quote or line end',
    accepts: (value) => typeof value === 'string' && /^(?!["\r\n])\p{ASCII}$/u.test(value),
  },
  header: rules.boolean,
  columns: {
    expected: 'a list of different names, at least one',
    accepts: (value) =>
      Array.isArray(value) &&
      value.length > 0 &&
      new Set(value.filter((name) => typeof name === 'string')).size === value.length,
  },
  quote: {
    expected: 'one visible ASCII character, or false',
    accepts: (value) => value === false || isSign(value),
  },
  escape: { expected: 'one visible ASCII character, such as a backslash', accepts: isSign },
  comment: {
    expected: "the text that a comment begins with, such as '#'",
    accepts: (value) => typeof value === 'string' && /^[^\r\n]+$/.test(value),
  },
  trim: rules.boolean,
  unevenRows: rules.boolean,
  escapeFormulas: rules.boolean,
  bom: rules.boolean,
};

/** Gives what is wrong with options that are each right by themselves. */
export function conflictOf({ delimiter, quote = '"', escape, comment }: CsvOptions): string | undefined {
  if (quote === false)
    return escape && '"escape" applies inside quotes, so it cannot go with "quote: false". Leave one out.';
  if (delimiter !== undefined && (delimiter === quote || delimiter === escape))
    return `"delimiter" and "${delimiter === quote ? 'quote' : 'escape'}" must be different characters.`;
  return comment?.includes(quote) ? '"comment" cannot hold the quote character.' : undefined;
}

/** Those that are stated, and no others, since a checkpoint knows a layout by all its fields. */
export function rowOptionsOf(options: RowOptions): RowOptions {
  const stated = ROW_OPTIONS.filter((name) => options[name] ?? false);
  if (options.quote === false) stated.unshift('quote');
  return Object.fromEntries(stated.map((name) => [name, options[name]]));
}

export interface CsvLayout extends Layout, RowOptions {
  readonly delimiter: string;
  /** How many fields a record has, and how many empty ones may follow those. */
  readonly width: number;
  readonly padding: number;
  /** The names of a record's fields, each with its place in the row. Without them, records are arrays. */
  readonly columns?: readonly (readonly [name: string, place: number])[] | undefined;
}

export interface CsvOutputFormat extends OutputFormat {
  readonly delimiter: string;
  readonly header: boolean;
  readonly columns: readonly string[] | undefined;
  readonly escapeFormulas: boolean | undefined;
  readonly bom?: true;
}

export function isTsv(name: string): boolean {
  return /\.tsv(\.gz|\.zstd?)?$/i.test(name);
}
