import { orUndefined } from '../codec/or-undefined.js';
import type { Format, LineOptions, RecordOptions } from '../formats/format.js';
import { checkOptions, checkValue, type Rule, rules } from '../support/check.js';

/** Any Node or web stream. They are named by their methods, since each version of the types has its own classes. */
export type Stream =
  NodeJS.ReadableStream | NodeJS.WritableStream | { getReader(): unknown } | { getWriter(): unknown };

/**
 * A path, a `file:` URL, or a Node or web stream.
 * For reading, also a folder, a pattern such as `logs/2026-*.jsonl.gz`, or a list of paths, which are read in turn.
 */
export type Where = string | URL | Stream | readonly (string | URL)[];

export type PathOrStream = string | URL | Stream;

/** What the user has said of a file, checked. */
export interface Description {
  readonly format: Format;
  readonly options: RecordOptions;
  readonly locations: readonly PathOrStream[];
}

/** Of what `lines`, `jsonLines` and `csv` have given. */
export const descriptions = new WeakMap<object, Description>();

/** V8 has no longer strings than 512 MiB. */
const MAX_RECORD_MB = 500;

const isFilePath = (value: unknown): boolean =>
  value instanceof URL
    ? value.protocol === 'file:'
    : rules.text.accepts(value) && !/^(?!file:)[a-z][a-z\d]+:\/\//i.test(value as string);

const isStream = (value: unknown): boolean =>
  ['pipe', 'write', 'getReader', 'getWriter'].some(
    (name) => typeof Reflect.get(Object(value), name) === 'function',
  );

const whereRule: Rule = {
  expected: 'a path, a file: URL, a list of those, or a stream such as (await fetch(url)).body',
  accepts: (value) => (Array.isArray(value) ? value.every(isFilePath) : isFilePath(value) || isStream(value)),
};

const lineRules: Record<keyof LineOptions, Rule> = {
  encoding: {
    expected: "a label that TextDecoder knows, such as 'windows-1252'",
    accepts: (value) => typeof value === 'string' && orUndefined(() => new TextDecoder(value)) !== undefined,
  },
  skipLines: { ...rules.count, accepts: (value) => rules.count.accepts(value) && value !== Infinity },
  maxRecordMb: {
    ...rules.megabytes,
    expected: `a number of megabytes above 0, and up to ${MAX_RECORD_MB}`,
    accepts: (value) => rules.megabytes.accepts(value) && (value as number) <= MAX_RECORD_MB,
  },
};

export function checkPaths(where: unknown): PathOrStream[] {
  const locations: unknown[] = Array.isArray(where) ? [...(where as unknown[])] : [where];
  const expected = 'a path, a pattern, a file: URL or a list of those';
  checkValue('where', where, { expected, accepts: () => locations.every(isFilePath) });
  return locations as PathOrStream[];
}

export function checkFile(format: Format, where: Where, given: RecordOptions): Description {
  checkValue('where', where, whereRule);
  checkOptions(format.kind, given, {
    ...lineRules,
    ...(!format.hasNoFields && { pathKeys: rules.boolean }),
    ...format.optionRules,
  });
  const { header, columns } = given as { header?: boolean; columns?: unknown };
  if (given.pathKeys && header === false && !columns)
    throw new TypeError(
      '"pathKeys" adds fields, but with "header: false" records are arrays. Name their "columns".',
    );
  const conflict = format.conflictOf?.(given);
  if (conflict) throw new TypeError(conflict);
  const locations = Array.isArray(where) ? [...(where as PathOrStream[])] : [where as PathOrStream];
  // Lists are copied, so that the caller may go on changing them.
  const entries = Object.entries(given).map(([name, value]: [string, unknown]) => [
    name,
    Array.isArray(value) ? [...(value as unknown[])] : value,
  ]);
  return { format, options: Object.fromEntries(entries) as RecordOptions, locations };
}

export function isPath(place: PathOrStream): place is string | URL {
  return typeof place === 'string' || place instanceof URL;
}
