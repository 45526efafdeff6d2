import { readlinkSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, resolve, sep } from 'node:path';
import type { Writable } from 'node:stream';
import { orUndefined } from '../codec/or-undefined.js';
import type { Warn } from '../protocol/messages.js';
import type { InputFile } from '../run/source/input-files.js';
import { paced } from '../support/pacer.js';
import { type FolderSpec, FolderTarget } from './folder/folder-target.js';
import { codecOf, compressed } from './targets/compression.js';
import { cannotWrite } from './targets/errors.js';
import { FileTarget } from './targets/file-target.js';
import { StreamTarget } from './targets/stream-target.js';
import type { Target } from './targets/target.js';

/** These name an open descriptor. If it leads to a regular file, replacing that would leave the descriptor on the old one. */
const DESCRIPTOR = /^\/(dev\/(stdout|stderr|fd\/)|proc\/\w+\/fd\/)/;
/** On Windows, a path that begins with a slash has been given a drive. */
const STANDARD = new RegExp(
  `^(?:[a-z]:)?/(?:dev/std(out|err)|(?:dev|proc/(?:self|${process.pid}))/fd/([12]))$`,
  'i',
);
const MAX_LINKS = 40;
/** The files that lie beside an output until it is whole. */
const HELPER_SUFFIXES = ['.partial', '.partial-tail', '.partial-ahead', '.fork-reactor.partial-old'];

/** Whether a file or folder has one of the names that we give to unfinished work, or to a folder's manifest. */
export function isHelperName(name: string, isFolder: boolean): boolean {
  return isFolder
    ? /\.partial-(old|new)$|^\.fork-reactor-(staged|\w+\.partial)$/.test(name)
    : /\.partial(-(tail|ahead|old))?$|^\.fork-reactor-manifest$/.test(name);
}

export interface WritePaths {
  readonly to: string | Writable | FolderSpec;
  readonly rejects: string | Writable | undefined;
  readonly checkpoint: string | undefined;
}

/** An output that is many files has no `to`, and checks those itself. */
type OwnPaths = Omit<WritePaths, 'to'> & Partial<Pick<WritePaths, 'to'>>;

/**
 * Gives the targets of the output and of the rejects, if there are any. It changes no file, and throws a `TypeError`
 * if the paths do not go together.
 */
export function targetsFor(paths: WritePaths, warn: Warn): Target[] {
  const { to, rejects, checkpoint } = paths;
  const named = distinctFilesOf(paths);
  const hasCheckpoint = checkpoint !== undefined;
  const output = isFolder(to)
    ? new FolderTarget(to, checkFolder(to, named), hasCheckpoint, warn)
    : targetFor('to', to, hasCheckpoint, warn);
  if (rejects === undefined) return [output];
  return [output, targetFor('rejects', rejects, hasCheckpoint, warn, outputPathOf(to))];
}

/** The real path of the output's file or folder. A stream has none. */
export function outputPathOf(to: WritePaths['to']): string | undefined {
  if (isFolder(to)) return realPathOf(to.folder);
  return typeof to === 'string' && !isStream(to) ? realPathOf(to) : undefined;
}

/** Rejects with a `TypeError` if the job would write over one of its inputs. */
export function checkApartFrom(inputs: readonly InputFile[], paths: OwnPaths): Promise<void> {
  const owners = new Map<string, NamedFile>();
  for (const file of namedFilesOf(paths)) {
    // `to` may be an input, since it is replaced only once that has been read. But a later run could not tell
    // from the checkpoint whether the file is the input or the output, and might apply the action twice.
    const mayBeInput = file.option === 'to' && paths.checkpoint === undefined;
    for (const path of withHelpers(file.path).slice(mayBeInput ? 1 : 0)) owners.set(path, file);
  }
  const checkOutside = isFolder(paths.to) ? outsideCheckFor(realPathOf(paths.to.folder)) : undefined;
  return paced(inputs, ({ realPath }) => {
    if (realPath === undefined) return;
    const owner = owners.get(realPath);
    if (owner) throw needSameFile(owner.option, 'tasks', owner.path);
    checkOutside?.('"tasks"', realPath);
  });
}

/** The job's own files, by their real paths. Throws a `TypeError` if two need the same one. */
export function distinctFilesOf(paths: OwnPaths): NamedFile[] {
  const named = namedFilesOf(paths);
  for (const { option, path } of named) {
    const other = named.find((each) => each.option !== option && withHelpers(path).includes(each.path));
    if (other) throw needSameFile(option, other.option, path);
  }
  return named;
}

interface NamedFile {
  readonly option: string;
  readonly path: string;
}

function namedFilesOf({ to, rejects, checkpoint }: OwnPaths): NamedFile[] {
  return Object.entries({ to, rejects, checkpoint }).flatMap(([option, where]) =>
    typeof where === 'string' && !isStream(where) ? { option, path: realPathOf(where) } : [],
  );
}

function withHelpers(path: string): string[] {
  return [path, ...HELPER_SUFFIXES.map((suffix) => path + suffix)];
}

function needSameFile(option: string, other: string, path: string): TypeError {
  return new TypeError(`"${option}" and "${other}" need the same file, ${path}. Give each its own.`);
}

/** Gives a function that throws for a path within the folder, or within one of its helpers. */
function outsideCheckFor(folder: string): (what: string, path: string) => void {
  const taken = ['', '.spool.partial', '.partial-new', '.partial-old', '.partial-ahead'].map(
    (suffix) => folder + suffix + sep,
  );
  return (what, path) => {
    if (path.startsWith(folder) && taken.some((each) => (path + sep).startsWith(each)))
      throw new TypeError(
        `${what} lies in ${folder}, which "to" replaces as a whole. Give "partitioned" a folder of its own.`,
      );
  };
}

/** Only a job with a checkpoint has one, and its output is no stream. */
export function aheadPathFor({ to, checkpoint }: WritePaths): string | undefined {
  return checkpoint && `${realPathOf(isFolder(to) ? to.folder : (to as string))}.partial-ahead`;
}

export function isFolder(to: OwnPaths['to']): to is FolderSpec {
  return typeof to === 'object' && 'hasKeys' in to;
}

/** Gives the real path of a folder for `partitioned`, or throws if it cannot be that. */
export function checkFolder(where: FolderSpec, others: NamedFile[]): string {
  // Files are compressed only at the end, which is too late to hear that they cannot be.
  codecOf(join(where.folder, where.name));
  const folder = realPathOf(where.folder);
  const checkOutside = outsideCheckFor(folder);
  for (const { option, path } of others) checkOutside(`"${option}"`, path);
  checkOutside('The working folder', realPathOf(resolve()));
  return folder;
}

/** A file is never more open than `output`. */
export function targetFor(
  option: string,
  where: string | Writable,
  hasCheckpoint: boolean,
  warn: Warn,
  output?: string,
): Target {
  const isPath = typeof where === 'string';
  if (isPath && orUndefined(() => statSync(where).isDirectory()))
    throw cannotWrite(where, `it is a folder. Give "${option}" the path of a file.`);
  if (hasCheckpoint && (!isPath || isStream(where))) {
    throw new TypeError(
      `"${option}" is a stream, which cannot take back what a stopped run gave it, so the job cannot have a "checkpoint". Write to a file.`,
    );
  }
  if (!isPath) return new StreamTarget(option === 'to' ? 'the stream' : `the stream of "${option}"`, where);

  const target = isStream(where)
    ? new StreamTarget(where, standardStreamAt(where))
    : new FileTarget(where, realPathOf(where), hasCheckpoint, warn, output);
  return compressed(where, target, hasCheckpoint ? `${realPathOf(where)}.partial-tail` : undefined);
}

export function isStream(path: string): boolean {
  return (
    linksFrom(path).some((each) => DESCRIPTOR.test(each)) ||
    standardStreamAt(path) !== undefined ||
    orUndefined(() => statSync(path))?.isFile() === false
  );
}

/** Opening such a name again would give a descriptor with a position of its own, and fails for a socket. */
function standardStreamAt(path: string): Writable | undefined {
  for (const each of linksFrom(path)) {
    const [found, name, fd] = STANDARD.exec(each.replaceAll(sep, '/')) ?? [];
    if (found) return name === 'out' || fd === '1' ? process.stdout : process.stderr;
  }
  return undefined;
}

export function isStdout(where: WritePaths['to'] | undefined): boolean {
  const stream = typeof where === 'string' ? standardStreamAt(where) : where;
  return stream !== undefined && (stream === process.stdout || Reflect.get(stream, 'fd') === 1);
}

/** The partial file of a target, if there is one with anything in it. */
export function partialFileOf(name: string): string | undefined {
  const path = `${realPathOf(name)}.partial`;
  return isAbsolute(name) && orUndefined(() => statSync(path).size) ? path : undefined;
}

/** Follows all links. Unlike `realpath`, it also works for a file that does not exist yet, or a link to one. */
export function realPathOf(path: string): string {
  return linksFrom(path).at(-1)!;
}

/** Gives a function that follows the links in a path's folder, which need not exist yet. It asks about each folder once. */
export function realPathCache(): (path: string) => string {
  const folders = new Map<string, string>();
  const follow = (path: string): string => {
    const folder = dirname(path);
    if (folder === path) return path;
    if (!folders.has(folder))
      folders.set(folder, join(orUndefined(() => realpathSync(folder)) ?? follow(folder), sep));
    return folders.get(folder)! + basename(path);
  };
  return follow;
}

/** The path, and each that it leads to in turn. */
function linksFrom(path: string): string[] {
  const paths = [path];
  for (let count = 0; count < MAX_LINKS; count++) {
    const folder = orUndefined(() => realpathSync(dirname(path))) ?? dirname(path);
    const link = orUndefined(() => readlinkSync(path));
    paths.push(join(folder, basename(path)));
    if (link === undefined) break;
    path = resolve(folder, link);
  }
  return paths;
}
