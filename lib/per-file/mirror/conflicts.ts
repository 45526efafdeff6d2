import type { InputFile } from '../../run/source/input-files.js';
import { removeOutputs } from '../../write/folder/remove.js';
import { DROP_KEPT, type Entry, type OutputFile } from '../table/entry.js';
import type { FileTable } from '../table/table.js';
import type { MirrorNames } from './names.js';

const outputsOf = ({ outputs = [], stale = [] }: Entry): OutputFile[] => [...outputs, ...stale];

function* foldersOf(path: string): Generator<string> {
  for (let end = path.indexOf('/'); end > 0; end = path.indexOf('/', end + 1)) yield path.slice(0, end);
}

/**
 * Deletes the old outputs that cannot wait for the end, since a file is to become a folder or the other way round.
 * It throws a `TypeError` if what `keepRemoved` has kept is in the way.
 */
export async function makeWay(
  names: MirrorNames,
  table: FileTable,
  changed: readonly InputFile[],
): Promise<void> {
  if (changed.length === 0 || table.log.entries.size === 0) return;
  const files = new Map(changed.map((file) => [names.of(file), file]));
  const folders = new Map(
    [...files].flatMap(([path, file]) => Array.from(foldersOf(path), (folder) => [folder, file] as const)),
  );
  const blockedBy = ({ path }: OutputFile): InputFile | undefined =>
    folders.get(path) ?? files.get([...foldersOf(path)].find((folder) => files.has(folder)) ?? '');
  for (const { name, outputs = [] } of table.lasting) {
    for (const output of outputs) {
      const file = files.get(output.path) ?? blockedBy(output);
      if (!file) continue;
      const reason = `The output of ${file.name} would take the place of ${names.pathOf(output.path)}, which "keepRemoved" has kept from ${name}`;
      throw new TypeError(`${reason}. Rename the input, or move that output away. ${DROP_KEPT}`);
    }
  }
  await removeOutputs(names.folder, [...table.log.entries.values()].flatMap(outputsOf).filter(blockedBy));
}
