import { Writable } from 'node:stream';
import { identityOf, writingOf } from '../formats/partitioned.js';
import type { OutputFormat } from '../protocol/formats.js';
import type { Destination } from '../run/job/file-access.js';
import { toPath } from '../support/paths.js';
import type { Output } from '../write/output-spec.js';
import { aheadPathFor, isFolder, isStdout, type Places, targetsFor } from '../write/paths.js';
import { WriteStore } from '../write/write-store.js';
import { type Description, isPathPlace, type Place } from './options.js';

export function outputOf(file: Description): Destination {
  if (file.places.length !== 1) throw new TypeError('"to" is one file, not a list of files.');
  const place = toPlace(file.places[0]!);
  return destinationOf(formatToWrite(file, typeof place === 'string' ? place : undefined), place);
}

export function formatToWrite({ format, options }: Description, path: string | undefined): OutputFormat {
  const { encoding, skipLines } = options;
  if (encoding !== undefined && new TextDecoder(encoding).encoding !== 'utf-8')
    throw new TypeError('"to" is always written in UTF-8. Leave out "encoding", which is for reading.');
  if (skipLines) throw new TypeError('"to" cannot have "skipLines", which is for reading.');
  return format.outputOf(options, path);
}

export function destinationOf(format: OutputFormat, to: Places['to']): Destination {
  return {
    format,
    takesStdout: (rejects) => isStdout(to) || isStdout(rejects),
    createStore(plan, clock) {
      const { rejects, checkpoint, source } = plan;
      const path = typeof to === 'string' ? to : isFolder(to) && to.samplePath;
      if (path) source.checkApart?.('to', path);
      const places = { to, rejects, checkpoint, inputs: source.paths ?? [] };
      const output: Output = {
        targets: targetsFor(places, plan.spec.warn),
        identity: identityOf(format),
        otherIdentity: 'it was made for another format of "to"',
        prefix: writingOf(format).prefixOf?.(format),
        aheadPath: aheadPathFor(places),
        columnsOf: (names) => writingOf(format).columnsOf?.(format, names),
      };
      return new WriteStore(plan, output, clock);
    },
  };
}

function toPlace(place: Place): string | Writable {
  if (isPathPlace(place)) return toPath(place);
  if ('getWriter' in place) return Writable.fromWeb(place as Parameters<typeof Writable.fromWeb>[0]);
  if ('write' in place) return place as Writable;
  throw new TypeError('"to" has a stream that cannot be written to.');
}
