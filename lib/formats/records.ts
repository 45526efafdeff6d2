import { getIndex } from '../codec/integers.js';
import type { Layout } from '../protocol/formats.js';
import type { Warning } from '../protocol/messages.js';
import { type EncodedTask, TASK_HEADER } from '../protocol/tasks.js';
import { rowParser } from './csv-rows.js';
import { findRoundedInteger } from './json-numbers.js';

/** In the place of a value, a record's task holds the number of its line (u64), and then its text in UTF-8. */
export const RECORD_HEADER = TASK_HEADER + 8;

export function layoutOf(task: EncodedTask): Layout {
  return JSON.parse(task.layout!.toString('utf8', TASK_HEADER)) as Layout;
}

export function lineOf({ view, start }: EncodedTask): number {
  return getIndex(view, start + TASK_HEADER);
}

export function textOf({ bytes, start, end }: EncodedTask): string {
  return bytes.toString(undefined, start + RECORD_HEADER, end);
}

/** Gives the value of a record, or throws what is wrong with it. */
export type ReadRecord = (task: EncodedTask) => unknown;

export function recordReader(warn: (warning: Warning) => void): ReadRecord {
  let layout: Buffer | undefined;
  let read: ReadRecord;
  return (task) => {
    if (task.layout !== layout) {
      if (!layout?.equals(task.layout!)) read = readerFor(layoutOf(task), warn);
      layout = task.layout;
    }
    return read(task);
  };
}

function readerFor(layout: Layout, warn: (warning: Warning) => void): ReadRecord {
  if (layout.kind === 'csv') return csvReader(layout);
  return layout.kind === 'lines' ? textOf : jsonReader(layout, warn);
}

function jsonReader({ file }: Layout, warn: (warning: Warning) => void): ReadRecord {
  let hasWarned = false;
  return (task) => {
    const value: unknown = JSON.parse(textOf(task));
    const integer = !hasWarned && findRoundedInteger(task.bytes, task.start + RECORD_HEADER, task.end);
    if (!integer) return value;
    hasWarned = true;
    warn({
      cause: 'rounded integer',
      message:
        `${file}:${lineOf(task)} has the integer ${integer.slice(0, 60)}, which JavaScript rounds to ${Number(integer)}. ` +
        'Store such numbers as strings, or read the file with lines() and parse them yourself.',
    });
    return value;
  };
}

function csvReader({ delimiter, width, padding, columns }: Layout & { kind: 'csv' }): ReadRecord {
  const parse = rowParser(delimiter);
  const fieldsOf = (task: EncodedTask): string[] => {
    const fields = parse(textOf(task))[0]!;
    if (fields.length === width) return fields;
    const isPadded = fields.length > width && fields.length <= width + padding;
    if (isPadded && fields.slice(width).every((field) => field === '')) return fields.slice(0, width);
    if (isPadded) throw new SyntaxError('it has a value in a column that the header gives no name');
    const remedy =
      fields.length > width ? `. Put quotes around a field that holds ${JSON.stringify(delimiter)}` : '';
    throw new SyntaxError(
      `it has ${fields.length} field${fields.length === 1 ? '' : 's'}, not ${width}${remedy}`,
    );
  };
  if (!columns) return fieldsOf;

  const [names, places] = [columns.map(([name]) => name), columns.map(([, place]) => place)];
  // Copying a blank record is quicker than adding each field, and keeps a column named __proto__ an ordinary field.
  const blank = Object.fromEntries(names.map((name) => [name, '']));
  return (task) => {
    const fields = fieldsOf(task);
    const record = { ...blank };
    for (let i = 0; i < names.length; i++) record[names[i]!] = fields[places[i]!]!;
    return record;
  };
}
