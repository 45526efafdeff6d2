import { Writable } from 'node:stream';
import type { Output } from '../run/file-access.js';
import { toPath } from '../support/paths.js';
import { type Description, isPathPlace, type Place } from './options.js';

export function outputOf(file: Description): Output {
  const { kind, places, encoding, header = true, columns, escapeFormulas } = file;
  if (places.length !== 1) throw new TypeError('"to" is one file, not a list of files.');
  if (encoding !== undefined && new TextDecoder(encoding).encoding !== 'utf-8')
    throw new TypeError('"to" is always written in UTF-8. Leave out "encoding", which is for reading.');
  if (file.skipLines) throw new TypeError('"to" cannot have "skipLines", which is for reading.');

  const place = toPlace(places[0]!);
  if (kind !== 'csv') return { place, format: { kind } };
  const delimiter = file.delimiter ?? (typeof place === 'string' && isTsv(place) ? '\t' : ',');
  return { place, format: { kind, delimiter, header, columns, escapeFormulas } };
}

export function isTsv(name: string): boolean {
  return /\.tsv(\.gz)?$/i.test(name);
}

function toPlace(place: Place): string | Writable {
  if (isPathPlace(place)) return toPath(place);
  if ('getWriter' in place) return Writable.fromWeb(place as Parameters<typeof Writable.fromWeb>[0]);
  if ('write' in place) return place as Writable;
  throw new TypeError('"to" has a stream that cannot be written to.');
}
