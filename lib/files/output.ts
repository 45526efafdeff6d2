import { Writable } from 'node:stream';
import { identityOf, writingOf } from '../formats/partitioned.js';
import { Joined } from '../per-file/joined.js';
import type { FileOutput } from '../per-file/output.js';
import { Parts } from '../per-file/parts/parts.js';
import { PerFileStore } from '../per-file/store.js';
import type { OutputFormat } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import type { Destination, OutputJob } from '../run/job/file-access.js';
import { toPath } from '../support/paths.js';
import type { OutputSpec } from '../write/output-spec.js';
import {
  aheadPathFor,
  checkApartFrom,
  checkFolder,
  distinctFilesOf,
  targetFor,
  isFolder,
  isStdout,
  outputPathOf,
  targetsFor,
  type WritePaths,
} from '../write/paths.js';
import { WriteStore } from '../write/write-store.js';
import { type Description, isPath, type PathOrStream } from './options.js';

export function outputOf(file: Description, job: OutputJob): Destination {
  if (file.locations.length !== 1) throw new TypeError('"to" is one file, not a list of files.');
  const where = toPathOrWritable(file.locations[0]!);
  return destinationOf(formatToWrite(file, typeof where === 'string' ? where : undefined), where, job);
}

export function formatToWrite({ format, options }: Description, path: string | undefined): OutputFormat {
  const { encoding, skipLines, pathKeys } = options;
  if (encoding !== undefined && new TextDecoder(encoding).encoding !== 'utf-8')
    throw new TypeError('"to" is always written in UTF-8. Leave out "encoding", which is for reading.');
  if (skipLines) throw new TypeError('"to" cannot have "skipLines", which is for reading.');
  if (pathKeys) throw new TypeError('"to" cannot have "pathKeys", which is for reading.');
  return format.outputOf(options, path);
}

export function destinationOf(format: OutputFormat, to: WritePaths['to'], job: OutputJob): Destination {
  return {
    format,
    takesStdout: (rejects) => isStdout(to) || isStdout(rejects),
    checkInputs(files, own) {
      const path = typeof to === 'string' ? to : isFolder(to) && to.samplePath;
      if (path) files.checkApart('to', path);
      return checkApartFrom(files.list, { to, ...own });
    },
    createStore(plan, clock) {
      const paths = { to, rejects: plan.rejects, checkpoint: plan.checkpoint };
      if (job.incremental)
        return new PerFileStore(plan, incrementalOutputOf(format, paths, plan.spec.warn), clock);
      const output: OutputSpec = {
        targets: targetsFor(paths, plan.spec.warn),
        path: outputPathOf(to),
        identity: identityOf(format),
        otherIdentity: 'it was made for another format of "to"',
        prefix: writingOf(format).prefixOf?.(format),
        aheadPath: aheadPathFor(paths),
        columnsOf: (names) => writingOf(format).columnsOf?.(format, names),
      };
      return new WriteStore(plan, output, clock);
    },
  };
}

function incrementalOutputOf(format: OutputFormat, paths: WritePaths, warn: Warn): FileOutput {
  const [{ to }, own] = [paths, distinctFilesOf(paths)];
  if (isFolder(to)) return new Parts(to, checkFolder(to, own), format, warn);
  const path = own.find(({ option }) => option === 'to')?.path;
  return new Joined(targetFor('to', to, false, warn), path, format, warn);
}

function toPathOrWritable(where: PathOrStream): string | Writable {
  if (isPath(where)) return toPath(where);
  if ('getWriter' in where) return Writable.fromWeb(where as Parameters<typeof Writable.fromWeb>[0]);
  if ('write' in where) return where as Writable;
  throw new TypeError('"to" has a stream that cannot be written to.');
}
