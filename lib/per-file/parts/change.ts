import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { paced } from '../../support/pacer.js';
import { type IncrementalManifest, MANIFEST } from '../../write/folder/manifest.js';
import { fewAtOnce, syncFile, syncFolder, writeAt } from '../../write/targets/disk.js';
import { withFile } from '../mirror/drafts.js';
import { removeOutputs } from '../remove.js';

// A folder is changed in place. New parts wait in a hidden folder, under their numbers. A manifest with `pending` decides the
// change, and any run can then complete it. Our readers refuse the folder until a manifest without that follows.

export const stagingOf = (folder: string): string => join(folder, '.fork-reactor-staged');

export function clearStaging(folder: string): Promise<void> {
  return fs.promises.rm(stagingOf(folder), { recursive: true, force: true });
}

export async function writeManifest(folder: string, manifest: IncrementalManifest): Promise<void> {
  const staged = join(stagingOf(folder), 'manifest');
  fs.mkdirSync(dirname(staged), { recursive: true });
  await withFile(staged, 'w', async (fd) => {
    await writeAt(fd, Buffer.from(`${JSON.stringify(manifest)}\n`), 0);
    await syncFile(fd);
  });
  await syncFolder(dirname(staged));
  fs.renameSync(staged, join(folder, MANIFEST));
  await syncFolder(folder);
}

/** Each step may have been done before. */
export async function completeChange(
  folder: string,
  { pending, ...manifest }: IncrementalManifest,
): Promise<void> {
  const changed = new Set(await removeOutputs(folder, pending!.remove));
  const made = new Set<string>();
  await paced(pending!.add.entries(), ([number, name]) => {
    const [staged, path] = [join(stagingOf(folder), String(number)), join(folder, name)];
    if (!fs.existsSync(staged) || name.split(/[\\/]/).includes('..')) return;
    if (!made.has(dirname(path))) fs.mkdirSync(dirname(path), { recursive: true });
    for (let each = dirname(path); each.length > folder.length; each = dirname(each)) made.add(each);
    fs.renameSync(staged, path);
  });
  await fewAtOnce([...new Set([folder, ...changed, ...made])], syncFolder);
  await writeManifest(folder, manifest);
  await clearStaging(folder);
}
