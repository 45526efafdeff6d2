import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { holds } from '../targets/disk.js';
import type { Extent } from '../targets/target.js';

/** Its name makes readers of the folder skip it. */
export const MANIFEST = '.fork-reactor-manifest';

/** Says what a folder holds that we have written. docs/checkpoint-format.md describes it. */
export interface Manifest {
  readonly version: 1;
  /** The tagged text that was split, and how. */
  readonly source: Extent;
  readonly name: string;
  readonly maxFileBytes: number | null;
  readonly header: string;
  /** The keys come in the order of their first records, and each one's files by their numbers. */
  readonly files: readonly (Extent & { readonly path: string; readonly key: string })[];
  /** The folder without the output of a last record that had no line end: its source, its header, and the size of each file's records. */
  readonly cut?:
    { readonly source: Extent; readonly header: string; readonly sizes: readonly number[] } | undefined;
}

/** That of an `incremental` job, which changes the folder in place. It says which input each file is from. */
export interface IncrementalManifest<Input = unknown> {
  /** The change under way: the paths of the staged files by their numbers, and the files that go. It is the first field. */
  readonly pending?: {
    readonly add: readonly string[];
    readonly remove: readonly (Extent & { readonly path: string })[];
    /** What follows the change, if that is by a job without `incremental`, whose folder cannot be swapped. */
    readonly manifest?: Manifest;
  };
  readonly version: 2;
  readonly keepsRemoved: boolean;
  /** This folder and the working one, as they were when the inputs got their names. */
  readonly origin?: { readonly home: string; readonly cwd: string };
  readonly inputs: readonly Input[];
  readonly files: readonly (Manifest['files'][number] & { readonly input: number })[];
}

export const PENDING_START = '{"pending"';

export function readManifest<Input>(folder: string): Manifest | IncrementalManifest<Input> | undefined {
  return orUndefined(() => {
    const stored = JSON.parse(readFileSync(join(folder, MANIFEST), 'utf8')) as
      Manifest | IncrementalManifest<Input>;
    return [1, 2].includes(stored.version) && Array.isArray(stored.files) ? stored : undefined;
  });
}

type Found = readonly [path: string, isFile: boolean];

/** Whether a name is one that file managers and other tools leave in any folder, such as `.DS_Store` or `_SUCCESS`. */
export function isBystander(name: string): boolean {
  return /^([._]|(thumbs\.db|desktop\.ini|lost\+found)$)/i.test(name);
}

export interface Contents {
  readonly manifest: Manifest | IncrementalManifest | undefined;
  /** A file that the manifest does not vouch for. */
  readonly foreign: string | undefined;
  /** What readers skip, and we leave as it is. */
  readonly bystanders: readonly Found[];
  /** Whether every file that it lists is there. */
  readonly isWhole: boolean;
}

/** With `isThorough` it reads every file, and otherwise goes by their sizes. */
export async function inspect(folder: string, isThorough: boolean): Promise<Contents> {
  const manifest = readManifest(folder);
  const listed = new Map(manifest?.files.map((file) => [file.path, file]));
  const bystanders: Found[] = [];
  for (const [path, isFile] of existsSync(folder) ? entriesOf(folder) : []) {
    if (path === MANIFEST && manifest) continue;
    const [file, full] = [listed.get(path), join(folder, path)];
    if (!file && path !== MANIFEST && isBystander(basename(path))) {
      bystanders.push([path, isFile]);
      continue;
    }
    const isOurs =
      isFile && statSync(full).size === file?.length && (!isThorough || (await holds(full, 0, file)));
    if (!isOurs) return { manifest, foreign: path, bystanders, isWhole: false };
    listed.delete(path);
  }
  return { manifest, foreign: undefined, bystanders, isWhole: listed.size === 0 };
}

/** All that is no folder, at any depth, and the folders that are bystanders. It follows no link. */
export function* entriesOf(folder: string, prefix = ''): Generator<Found> {
  for (const entry of readdirSync(join(folder, prefix), { withFileTypes: true })) {
    if (entry.isDirectory() && !isBystander(entry.name)) yield* entriesOf(folder, `${prefix}${entry.name}/`);
    else yield [prefix + entry.name, entry.isFile()];
  }
}
