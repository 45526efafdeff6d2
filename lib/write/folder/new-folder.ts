import { chmodSync, existsSync, mkdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { paced } from '../../support/pacer.js';
import { adoptAccess } from '../targets/access.js';
import { fewAtOnce, syncFile, syncFolder, withFile } from '../targets/disk.js';
import { hasAcl } from '../targets/programs.js';
import type { Extent } from '../targets/target.js';
import { type Partition, PartitionKeys } from './keys.js';
import { type Manifest, MANIFEST } from './manifest.js';
import { type FileNaming, Partitioner } from './partitioner.js';
import { windowsOf } from './spool.js';

/**
 * Fills the empty `folder` with the parts of a spool and their manifest, and resolves once the disk has it all. Each file
 * and folder gets the access of its namesake in `old`. Without keys, there is one file even if there are no records.
 * `checkAborted` is called between steps, and throws to end the work.
 */
export async function writeNewFolder(
  { folder, old }: { folder: string; old: string },
  spool: { path: string; source: Extent },
  naming: FileNaming & { readonly hasKeys: boolean },
  checkAborted: () => void,
): Promise<void> {
  const { name, maxFileBytes, hasKeys } = naming;
  const hasOld = existsSync(old);
  const hasAcls = hasOld && (hasAcl([old], 'tree') || hasAcl([folder]));
  const adopt = (path: string): void =>
    hasOld ? adoptAccess(path, old + path.slice(folder.length), { hasAcl: () => hasAcls }) : undefined;
  const made = new Set([folder]);
  const make = (path: string): void => {
    if (made.has(path)) return;
    make(dirname(path));
    mkdirSync(path);
    adopt(path);
    if (hasOld) orUndefined(() => chmodSync(path, statSync(path).mode | 0o700));
    made.add(path);
  };
  const pathOf = (partition: Partition, number: number): string => {
    const path = join(folder, relativePathOf(name, partition, number));
    make(dirname(path));
    return path;
  };
  // A folder passes its group and its default list on only to files that are made later. It stays shut until those have their modes.
  adopt(folder);
  const { mode } = statSync(folder);
  if (hasOld) orUndefined(() => chmodSync(folder, (mode & 0o7000) | 0o700));
  const keys = new PartitionKeys();
  const partitioner = new Partitioner({ naming, keys, pathOf, needsFile: !hasKeys, checkAborted });
  const parts = await partitioner.split(windowsOf(spool.path, spool.source.length));
  await writeManifest(folder, {
    version: 1,
    source: spool.source,
    name,
    maxFileBytes: Number.isFinite(maxFileBytes) ? maxFileBytes : null,
    header: partitioner.header,
    cut: partitioner.cut,
    files: parts.map(({ partition, number, length, crc }) => ({
      path: relativePathOf(name, partition, number),
      key: partition.key.toString(),
      length,
      crc,
    })),
  });
  await paced([...parts.map(({ path }) => path), join(folder, MANIFEST)], adopt);
  if (hasOld) orUndefined(() => chmodSync(folder, mode));
  await fewAtOnce([...made], (path) => (checkAborted(), syncFolder(path)));
}

/** Such as `day=1/part-00000.csv`, for the name `part.csv`. */
function relativePathOf(name: string, { folder }: Partition, number: number): string {
  const numbered = name.replace(/^[^.]*/, (stem) => `${stem}-${String(number).padStart(5, '0')}`);
  return folder ? `${folder}/${numbered}` : numbered;
}

async function writeManifest(folder: string, manifest: Manifest): Promise<void> {
  const path = join(folder, MANIFEST);
  writeFileSync(path, `${JSON.stringify(manifest)}\n`);
  await withFile(path, 'r+', syncFile);
}
