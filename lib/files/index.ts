// This folder finds, opens, unpacks and decodes files, and gives their records as the source of a run.
// A *description* is what the user has said of a file, and an *input* is one of the files or streams that it names.

import { csvFormat } from '../formats/csv/index.js';
import type { CsvOptions } from '../formats/csv/options.js';
import type { LineOptions, RecordOptions } from '../formats/format.js';
import { jsonLinesFormat } from '../formats/json-lines/index.js';
import { linesFormat } from '../formats/lines.js';
import { FILE_ACCESS, type FileAccess, type RecordFile } from '../run/job/file-access.js';
import { checkMirrored } from './mirrored.js';
import { checkFile, checkPaths, type Description, descriptions, type Where } from './options.js';
import { outputOf } from './output.js';
import { checkPartitioned, type PartitionOptions } from './partitioned.js';
import { PathReader } from './path-reader.js';
import { FileReader } from './reader.js';
import { FileSource } from './source.js';
import { readPaths, readValues } from './values.js';

export type { CsvOptions, LineOptions, PartitionOptions, RecordFile, RecordOptions, Where };

/**
 * A text file whose records are its lines, empty ones too. Nothing is touched until it is used.
 *
 * @example
 * await reactor.write({ action: (line) => line.toUpperCase(), tasks: lines('in.txt'), to: lines('out.txt') });
 */
export function lines(where: Where, options: LineOptions = {}): RecordFile<string> {
  return describe(checkFile(linesFormat, where, options));
}

/**
 * A file with a JSON value on each line. Blank lines are skipped.
 * Reading takes `T` on trust, and `write` checks the action's result against it.
 *
 * @example
 * for await (const order of jsonLines<{ id: number }>('orders.jsonl.gz')) console.log(order.id);
 */
export function jsonLines<T = unknown>(
  where: Where,
  options: RecordOptions = {},
): RecordFile<T, 'jsonLines'> {
  return describe(checkFile(jsonLinesFormat, where, options));
}

/**
 * A CSV file. Its records are objects of strings, keyed by its header; no type is guessed.
 * Reading takes `T` on trust, and `write` checks the action's result against it.
 *
 * @example
 * const totals = await reactor.run({ action: (row) => Number(row.total), tasks: csv<{ total: string }>('orders.csv') });
 */
export function csv<T = string[]>(
  where: Where,
  options: CsvOptions & { header: false; columns?: undefined },
): RecordFile<T>;
export function csv<T = Record<string, string>>(where: Where, options?: CsvOptions): RecordFile<T>;
export function csv(where: Where, options: CsvOptions = {}): RecordFile {
  return describe(checkFile(csvFormat, where, options));
}

/**
 * A folder of files, to serve as `to`. They are named as in Hive, such as `orders/day=2026-01-02/part-00000.csv`.
 * `file` gives their format, its options and their name. The folder appears only when it is whole.
 *
 * @example
 * const to = partitioned('orders', csv('part.csv'), { by: 'day' });
 * await reactor.write({ action: (order) => order, tasks: csv('in.csv'), to });
 */
export function partitioned<T, Kind = unknown>(
  folder: string | URL,
  file: RecordFile<T, Kind>,
  options: PartitionOptions,
): RecordFile<T, Kind> {
  const description = descriptions.get(file);
  const asOutput = checkPartitioned(folder, description, options);
  return describe({ ...description!, locations: [folder] }, asOutput);
}

/**
 * The paths of files, to serve as `tasks`. They are listed as the readers list them.
 *
 * @example
 * const sizes = await reactor.run({ action: async (path) => (await import('node:fs')).statSync(path).size, tasks: paths('photos') });
 */
export function paths(where: string | URL | readonly (string | URL)[]): RecordFile<string> {
  const locations = checkPaths(where);
  return {
    [FILE_ACCESS]: {
      hasRecords: false,
      openResults: async (...args) => (await import('../per-file/table/results.js')).openResults(...args),
      read: (only, warn) => new FileSource(new PathReader(locations, only), warn, only !== undefined),
      asOutput() {
        throw new TypeError('paths() serves as "tasks". To write a file for each, give mirrored() as "to".');
      },
    },
    [Symbol.asyncIterator]: () => readPaths(locations),
  };
}

/**
 * A folder with a file for each input file, at the same relative path, to serve as `to`. In `name`, `*` stands for the
 * input's name without its extension, and `**` for all of it. With `paths`, the action returns the file's content, or
 * writes to `context.outputPath`. For records, `name` is a format. Each file appears whole as soon as it is done.
 *
 * @example
 * await reactor.write({ action: (row) => row, tasks: csv('exports'), to: mirrored('clean', jsonLines('*.jsonl.gz')) });
 */
export function mirrored<T = unknown, Kind = unknown>(
  folder: string | URL,
  name?: string | RecordFile<T, Kind>,
): RecordFile<T, Kind> {
  const asOutput = checkMirrored(folder, name);
  const refuse = (): never => {
    throw new TypeError(
      'mirrored() serves as "to". To read its files, give their folder to paths() or a reader.',
    );
  };
  return { [FILE_ACCESS]: { hasRecords: false, read: refuse, asOutput }, [Symbol.asyncIterator]: refuse };
}

function describe<T>(file: Description, asOutput?: FileAccess['asOutput']): RecordFile<T> {
  const described: RecordFile<T> = {
    [FILE_ACCESS]: {
      hasRecords: true,
      read: (only, warn) =>
        new FileSource(
          new FileReader(file, only, warn),
          warn,
          only !== undefined,
          file.format.hasDialect?.(file.options),
          file.options.pathKeys,
        ),
      asOutput: asOutput ?? ((job) => outputOf(file, job)),
    },
    [Symbol.asyncIterator]: () => readValues(file) as AsyncIterator<T>,
  };
  if (!asOutput) descriptions.set(described, file);
  return described;
}
