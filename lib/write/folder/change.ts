import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { paced } from '../../support/pacer.js';
import { adoptAccess, Placer } from '../targets/access.js';
import { fewAtOnce, linkOrCopy, syncFile, syncFolder, withFile, writeAt } from '../targets/disk.js';
import { type IncrementalManifest, type Manifest, MANIFEST, readManifest } from './manifest.js';
import { leadsOut, removeOutputs } from './remove.js';

// A folder is changed in place. New parts wait in a hidden folder, under their numbers. A manifest with `pending` decides the
// change, and any run can then complete it. Our readers refuse the folder until a manifest without that follows.

export const stagingOf = (folder: string): string => join(folder, '.fork-reactor-staged');

export function clearStaging(folder: string): Promise<void> {
  return fs.promises.rm(stagingOf(folder), { recursive: true, force: true });
}

export async function writeManifest(folder: string, manifest: Manifest | IncrementalManifest): Promise<void> {
  const staged = join(stagingOf(folder), 'manifest');
  fs.mkdirSync(dirname(staged), { recursive: true });
  await withFile(staged, 'w', async (fd) => {
    await writeAt(fd, Buffer.from(`${JSON.stringify(manifest)}\n`), 0);
    await syncFile(fd);
  });
  // It lists the keys, which may be private.
  adoptAccess(staged, join(folder, MANIFEST));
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
  const placer = new Placer();
  await paced(pending!.add.entries(), ([number, name]) => {
    const [staged, path] = [join(stagingOf(folder), String(number)), join(folder, name)];
    if (!fs.existsSync(staged) || leadsOut(name)) return;
    if (!made.has(dirname(path))) fs.mkdirSync(dirname(path), { recursive: true });
    for (let each = dirname(path); each.length > folder.length; each = dirname(each)) made.add(each);
    placer.place(staged, path);
  });
  await fewAtOnce([...new Set([folder, ...changed, ...made])], syncFolder);
  await writeManifest(folder, pending!.manifest ?? manifest);
  await clearStaging(folder);
}

/** Gives `folder` the parts of the finished folder `source` in the place of its own, and leaves `source` whole. */
export async function replaceInPlace(folder: string, source: string): Promise<void> {
  const manifest = readManifest(source) as Manifest;
  const add = manifest.files.map(({ path }) => path);
  const wanted = new Set(add);
  const remove = (readManifest(folder)?.files ?? []).filter(({ path }) => !wanted.has(path));
  const change = {
    pending: { add, remove, manifest },
    version: 2,
    keepsRemoved: false,
    inputs: [],
    files: [],
  } as const;
  try {
    fs.mkdirSync(stagingOf(folder));
    await fewAtOnce([...add.entries()], ([number, path]) =>
      linkOrCopy(join(source, path), join(stagingOf(folder), String(number))),
    );
  } catch (error) {
    await clearStaging(folder);
    throw error;
  }
  await writeManifest(folder, change);
  await completeChange(folder, change);
}
