import { attempt } from '../codec/refusal.js';
import { checkOptions, checkValue, type Rule, rules } from '../support/check.js';

/** Any Node or web stream. They are named by their methods, since each version of the types has its own classes. */
type Stream =
  NodeJS.ReadableStream | NodeJS.WritableStream | { getReader(): unknown } | { getWriter(): unknown };

/** A path, a `file:` URL, or a Node or web stream. For reading, also a list of paths or URLs, which are read in turn. */
export type Where = string | URL | Stream | readonly (string | URL)[];

export interface LineOptions {
  /** For reading: a `TextDecoder` label, such as `'windows-1252'`. @defaultValue UTF-8, or what a byte-order mark says */
  encoding?: string | undefined;
  /** For reading: how many physical lines to pass over at the top of each file. @defaultValue 0 */
  skipLines?: number | undefined;
  /** For reading: a larger record is an `InputError`. @defaultValue 64 */
  maxRecordMb?: number | undefined;
}

export interface CsvOptions extends LineOptions {
  /** One character. @defaultValue detected when reading; when writing a comma, or a tab for `.tsv` */
  delimiter?: string | undefined;
  /** Whether the file has a header row. Without one, records are arrays unless `columns` names them. @defaultValue true */
  header?: boolean | undefined;
  /** Picks the columns and their order. With `header: false`, it names them. @defaultValue those of the header, or of the first record */
  columns?: readonly string[] | undefined;
  /** For writing: whether text that a spreadsheet would run gets a leading `'`. @defaultValue it does, with a warning */
  escapeFormulas?: boolean | undefined;
}

export type Place = string | URL | Stream;

/** What the user has said of a file, checked. */
export interface Description extends CsvOptions {
  readonly kind: 'lines' | 'jsonLines' | 'csv';
  readonly places: readonly Place[];
}

/** V8 has no longer strings than 512 MiB. */
const MAX_RECORD_MB = 500;

const isPath = (value: unknown): boolean =>
  value instanceof URL
    ? value.protocol === 'file:'
    : rules.text.accepts(value) && !/^(?!file:)[a-z][a-z\d]+:\/\//i.test(value as string);

const isStream = (value: unknown): boolean =>
  ['pipe', 'write', 'getReader', 'getWriter'].some(
    (name) => typeof Reflect.get(Object(value), name) === 'function',
  );

const whereRule: Rule = {
  expected: 'a path, a file: URL, a list of those, or a stream such as (await fetch(url)).body',
  accepts: (value) => (Array.isArray(value) ? value.every(isPath) : isPath(value) || isStream(value)),
};

const lineRules: Record<keyof LineOptions, Rule> = {
  encoding: {
    expected: "a label that TextDecoder knows, such as 'windows-1252'",
    accepts: (value) => typeof value === 'string' && attempt(() => new TextDecoder(value)) !== undefined,
  },
  skipLines: { ...rules.count, accepts: (value) => rules.count.accepts(value) && value !== Infinity },
  maxRecordMb: {
    ...rules.megabytes,
    expected: `a number of megabytes above 0, and up to ${MAX_RECORD_MB}`,
    accepts: (value) => rules.megabytes.accepts(value) && (value as number) <= MAX_RECORD_MB,
  },
};

const csvRules: Record<keyof CsvOptions, Rule> = {
  ...lineRules,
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
      value.every((name) => typeof name === 'string') &&
      new Set(value).size === value.length,
  },
  escapeFormulas: rules.boolean,
};

export function checkFile(kind: Description['kind'], where: Where, options: CsvOptions): Description {
  checkValue('where', where, whereRule);
  checkOptions(kind, options, kind === 'csv' ? csvRules : lineRules);
  const places = Array.isArray(where) ? [...(where as Place[])] : [where as Place];
  return { ...options, columns: options.columns && [...options.columns], kind, places };
}

export function isPathPlace(place: Place): place is string | URL {
  return typeof place === 'string' || place instanceof URL;
}
