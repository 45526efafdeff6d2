import { closeSync, mkdirSync, openSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fewAtOnce, syncFile, syncFolder } from '../targets/disk.js';
import type { Extent } from '../targets/target.js';
import { type Partition, PartitionKeys } from './keys.js';
import { type Manifest, MANIFEST } from './manifest.js';
import { type FileNaming, Partitioner } from './partitioner.js';
import { windowsOf } from './spool.js';

/**
 * Makes `folder`, with the parts of a spool and their manifest, and resolves once the disk has it all. Without keys, it
 * gets one file even if there are no records. `checkAborted` is called between steps, and throws to end the work.
 */
export async function writeNewFolder(
  folder: string,
  spool: { path: string; source: Extent },
  naming: FileNaming & { readonly hasKeys: boolean },
  checkAborted: () => void,
): Promise<void> {
  const { name, maxFileBytes, hasKeys } = naming;
  const made = new Set<string>();
  const make = (path: string): void => {
    if (made.has(path)) return;
    if (path !== folder) make(dirname(path));
    mkdirSync(path);
    made.add(path);
  };
  const pathOf = (partition: Partition, number: number): string => {
    const path = join(folder, relativePathOf(name, partition, number));
    make(dirname(path));
    return path;
  };
  make(folder);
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
  const fd = openSync(path, 'r+');
  await syncFile(fd).finally(() => closeSync(fd));
}
