import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import type { PartitionedFormat } from '../formats/partitioned.js';
import type { Destination, OutputJob } from '../run/job/file-access.js';
import { checkOptions, checkValue, type Rule, rules } from '../support/check.js';
import { toPath } from '../support/paths.js';
import { codecOf } from '../write/targets/compression.js';
import { CHUNK_BYTES, type Chunks, gunzip, unzstd } from './decompress.js';
import type { Description } from './options.js';
import { destinationOf, formatToWrite } from './output.js';

export interface PartitionOptions {
  /** The field of the output records, or a list of fields, whose values name the folders. @defaultValue none */
  by?: string | readonly string[] | undefined;
  /** The next file begins before a record would take a file's uncompressed text past this size. @defaultValue no limit */
  maxFileMb?: number | undefined;
}

const optionRules: Record<keyof PartitionOptions, Rule> = {
  by: {
    expected: 'the name of a field, or a list of different names',
    accepts(value) {
      const names: unknown[] = Array.isArray(value) ? value : [value];
      return names.length > 0 && names.every(rules.text.accepts) && new Set(names).size === names.length;
    },
  },
  maxFileMb: rules.megabytes,
};

/** Checks the arguments of `partitioned`, and gives the function that makes its destination. */
export function checkPartitioned(
  folder: string | URL,
  file: Description | undefined,
  options: PartitionOptions,
): (job: OutputJob) => Destination {
  checkValue('folder', folder, rules.location);
  const name = file?.locations.length === 1 ? file.locations[0] : undefined;
  if (!file || typeof name !== 'string' || !/^[^._/\\][^/\\]*$/.test(name)) {
    throw new TypeError(
      "The second argument of partitioned gives the format and the files' name, such as csv('part.csv'). " +
        'That name has no folder in it, and begins with neither a dot nor an underscore.',
    );
  }
  checkOptions('partitioned', options ?? {}, optionRules);
  const { by = [], maxFileMb } = options ?? {};
  const fields = typeof by === 'string' ? [by] : [...by];
  if (fields.length === 0 && maxFileMb === undefined)
    throw new TypeError('partitioned needs "by", "maxFileMb" or both. To write one file, give that as "to".');
  if (fields.length > 0 && file.format.hasNoFields)
    throw new TypeError(
      `A record of ${file.format.kind}() has no fields, so it cannot be partitioned "by" one. Use jsonLines() or csv().`,
    );

  return (job) => {
    const format: PartitionedFormat = { kind: 'partitioned', file: formatToWrite(file, name), by: fields };
    return destinationOf(
      format,
      {
        folder: toPath(folder),
        samplePath: join(toPath(folder), ...fields.map((field) => `${field}=value`), name),
        name,
        hasKeys: fields.length > 0,
        maxFileBytes: (maxFileMb ?? Infinity) * 1024 * 1024,
        textOf: storedTextOf,
      },
      job,
    );
  };
}

/** The very bytes that were written. A reader of records would drop a byte-order mark, and guess the compression. */
function storedTextOf(path: string): Chunks {
  const chunks = createReadStream(path)[Symbol.asyncIterator]() as Chunks;
  const codec = codecOf(path);
  if (!codec) return chunks;
  return { gzip: gunzip, zstd: unzstd }[codec.name](chunks, {
    chunkSize: CHUNK_BYTES,
    onProgress: () => undefined,
  });
}
