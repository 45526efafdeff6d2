import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

// Only this file asks where it is: the build puts shared code in one folder, the top of lib/.
// It also puts a path in the place of the URL, and a user's bundler can leave nothing at all.
const ownFile = toPath(import.meta.url || process.argv[1] || 'index.js');

export const LIBRARY_FOLDER = dirname(ownFile) + sep;

/** Node's own `require`, as from the library. Bundlers do not follow it. */
export const requireHere: NodeJS.Require = createRequire(ownFile);

export function toPath(location: string | URL): string {
  return location instanceof URL || location.startsWith('file:')
    ? fileURLToPath(location)
    : resolve(location);
}

/** A name in `folder` that no other file is likely to have. */
export function temporaryPath(folder: string): string {
  return resolve(folder, `fork-reactor-${process.pid}-${Math.random().toString(36).slice(2)}`);
}

/** Where a temporary file could go, the best place first. Memory is the quickest, but a folder that the user has named wins. */
export function temporaryPaths(): string[] {
  const folders = process.platform === 'linux' && !process.env.TMPDIR ? ['/dev/shm', tmpdir()] : [tmpdir()];
  return folders.map((folder) => temporaryPath(folder));
}
