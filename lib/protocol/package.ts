import { readFileSync, realpathSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { orUndefined } from '../codec/or-undefined.js';

/** The file that a module's URL names, by its real path, which is how Node knows a module. */
export function realFileOf(url: string): string | undefined {
  const path = orUndefined(() => fileURLToPath(url));
  return path && (orUndefined(() => realpathSync(path)) ?? path);
}

/** The nearest file called `name`, in the folder of `file` or above. */
export function findUp(file: string, name: string): string | undefined {
  for (let folder = dirname(file); ; folder = dirname(folder)) {
    if (orUndefined(() => statSync(join(folder, name)).isFile())) return join(folder, name);
    if (folder === dirname(folder)) return undefined;
  }
}

/** What the package.json nearest to `file` says. If that is unsound, Node complains where it matters. */
export function packageOf(file: string): { folder: string; name: string; type: unknown } | undefined {
  const path = findUp(file, 'package.json');
  if (path === undefined) return undefined;
  // Like Node, a `TextDecoder` drops a byte-order mark.
  const fields = orUndefined((): unknown => JSON.parse(new TextDecoder().decode(readFileSync(path))));
  const { name, type } = Object(fields) as { name?: unknown; type?: unknown };
  return { folder: dirname(path), name: typeof name === 'string' ? name : '', type };
}
