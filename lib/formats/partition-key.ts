import { orUndefined } from '../codec/or-undefined.js';
import { fieldOf } from './format.js';
import { checkWellFormed, describeKind, FormatError } from './format-error.js';

// A key is the path of a record's folder, as Hive names it: `day=2026-01-02/land=de`.

const NULL_NAME = '__HIVE_DEFAULT_PARTITION__';
export const MAX_NAME_BYTES = 255;
/** Of one output. */
export const MAX_KEYS = 10_000;
/** What Hive escapes, what Windows forbids in a name or drops at its end, and the dot of our own partial files. */
// eslint-disable-next-line no-control-regex
const UNSAFE = /[\x00-\x1f\x7f"#%'*/:<=>?[\\\]^{|}]|[. ]$|\.(?=partial(-[\w-]+)?$)/g;

export function percentEscape(text: string): string {
  return Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&');
}

/** Readers skip a name that begins with a dot or an underscore. */
function prefixOf(field: string): string {
  return `${field.replace(UNSAFE, percentEscape).replace(/^[._]/, percentEscape)}=`;
}

function nameOf(field: string, prefix: string, value: unknown): string {
  if (value === null) return prefix + NULL_NAME;
  const shown = JSON.stringify(field);
  if (value === undefined)
    throw new FormatError(
      `it lacks the field ${shown}, by which the output is partitioned. Give it a value, or null`,
    );
  if (typeof value !== 'string' && typeof value !== 'boolean' && !Number.isFinite(value))
    throw new FormatError(
      `its field ${shown} is ${describeKind(value)}, which cannot name a folder. Make it a string, a finite number, a boolean or null`,
    );
  const text = checkWellFormed(`${value as string}`);
  const name =
    prefix +
    (meansNull(text) ? percentEscape(text[0]!) + text.slice(1) : text.replace(UNSAFE, percentEscape));
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  throw new FormatError(
    `its field ${shown} is too long for a folder's name, which has at most ${MAX_NAME_BYTES} bytes. Shorten or hash it`,
  );
}

/** The fields and values that these folders name. Of two with one field, the inner counts. */
export function parseKey(folders: readonly string[]): [field: string, value: string | null][] {
  const values = new Map<string, string | null>();
  for (const folder of folders) {
    const at = folder.indexOf('=');
    const text = folder.slice(at + 1);
    if (at > 0) values.set(unescaped(folder.slice(0, at)), meansNull(text) ? null : unescaped(text));
  }
  return [...values];
}

/** Hive and Spark write the first, and DuckDB the second. */
function meansNull(text: string): boolean {
  return text === NULL_NAME || text.toUpperCase() === 'NULL';
}

/** A percent sign that begins no escape is text. */
function unescaped(text: string): string {
  return text.replace(/(%[\da-f]{2})+/gi, (run) => orUndefined(() => decodeURIComponent(run)) ?? run);
}

/** Gives a function from a record to its key. `columns` name the cells of a record that is an array. */
export function keyMaker(
  by: readonly string[],
  columns: readonly string[] | undefined,
): (record: unknown) => string {
  const fields = by.map((field) => ({ field, prefix: prefixOf(field), known: new Map<unknown, string>() }));
  return (record) => {
    let key = '';
    for (const { field, prefix, known } of fields) {
      const value = keyValueOf(record, field, columns);
      let name = known.get(value);
      if (name === undefined) {
        name = nameOf(field, prefix, value);
        if (known.size < MAX_KEYS) known.set(value, name);
      }
      key = key ? `${key}/${name}` : name;
    }
    return key;
  };
}

function keyValueOf(record: unknown, field: string, columns: readonly string[] | undefined): unknown {
  if (typeof record !== 'object' || record === null) return undefined;
  if (Array.isArray(record) && columns) return record[columns.indexOf(field)];
  return fieldOf(record, field);
}
