import type { InputFile, InputFiles } from '../../run/source/input-files.js';

/** A commit has room for only so many names. */
const MAX_NAMES_LENGTH = 3000;

/** What a commit says of the input files. It decides nothing, and only lets an error name a file. */
export interface FilesRecord {
  /** When the last of them was changed. */
  readonly changedAt: number;
  readonly names?: readonly string[] | undefined;
}

/** Gives nothing unless all are files on disk. */
export function recordOfFiles(files: InputFiles | undefined): FilesRecord | undefined {
  if (!files?.list.every(({ state }) => state)) return undefined;
  const names = files.list.map(({ name }) => name);
  return {
    changedAt: files.list.reduce((latest, { state }) => Math.max(latest, state!.ctimeMs), 0),
    names: names.join().length <= MAX_NAMES_LENGTH ? names : undefined,
  };
}

/** Sentences to append to the error for an input that has changed. */
export function adviceOnFiles(files: InputFiles | undefined, stored: FilesRecord | undefined): string {
  if (!recordOfFiles(files)) return '';
  const change = stored && describeChange(files!.list, stored);
  return `${change ? ` ${change}` : ''} With "incremental: true" and a new checkpoint, later runs do only the files that have changed.`;
}

function describeChange(list: readonly InputFile[], { changedAt, names }: FilesRecord): string | undefined {
  const present = new Set(list.map(({ name }) => name));
  const gone = names?.filter((name) => !present.has(name)) ?? [];
  const newer = list.filter(
    ({ name, state }) => state!.ctimeMs > changedAt || names?.includes(name) === false,
  );
  // After a copy or a move, every file looks changed.
  if (list.length > 1 && newer.length === list.length) return undefined;
  if (gone.length > 0) return `${gone[0]} is no longer among the files.`;
  return newer[0] && `The first file that is new or has changed on disk is ${newer[0].name}.`;
}
