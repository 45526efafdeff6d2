import { existsSync } from 'node:fs';
import { createRequire, isBuiltin } from 'node:module';
import { dirname, extname, isAbsolute, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { orUndefined } from '../codec/or-undefined.js';
import { WORKER_FILE } from './definition.js';

// Node keeps no list of what an ES module imports, so this reads that from the module's text.

const COMMENT_LINE = /^[ \t]*(\/\/|\*|\/\*(?!.*\*\/)).*/gm;
const MADE_REQUIRE = /\b(\w+)\s*=\s*(?:\w+\.)?createRequire\(/g;
const IMPORTERS = String.raw`from|import|require|createRequire\((?:[^()]|\([^()]*\))*\)`;
const IMPORTED = /\s*(\(\s*)?["'`]([^"'`\n]{1,500})["'`]/.source;

export interface Import {
  /** The files that it can mean, the likeliest first. */
  readonly files: string[];
  /** The paths that may lead to those, with their links not yet followed. */
  readonly paths: string[];
  /** Whether it is `import()` or `require()`, which a task may be the first to run. */
  readonly isCall: boolean;
}

/** The imports that `text` spells out, as if it stood in `file`. */
export function importsIn(text: string, file: string): Import[] {
  const require = createRequire(file);
  const importers = [IMPORTERS, ...[...text.matchAll(MADE_REQUIRE)].map(([, name]) => name)];
  const pattern = new RegExp(String.raw`\b(?:${importers.join('|')})${IMPORTED}`, 'g');
  return [...text.replace(COMMENT_LINE, '').matchAll(pattern)].map(([, bracket, name = '']) => {
    const path = name.startsWith('file:') ? (orUndefined(() => fileURLToPath(name)) ?? name) : name;
    const files = (isBuiltin(path) ? [] : spellingsOf(path))
      .flatMap((spelling) => orUndefined(() => require.resolve(spelling)) ?? [])
      .filter((each) => isAbsolute(each));
    const paths =
      /^\./.test(path) || isAbsolute(path)
        ? [...spellingsOf(path), ...files.map((each) => path + extname(each))].map((each) =>
            resolve(dirname(file), each),
          )
        : packageFoldersOf(path, files.length > 0 ? require.resolve.paths(path) : null);
    return { files, paths, isCall: bracket !== undefined };
  });
}

function packageFoldersOf(name: string, searched: string[] | null): string[] {
  const folders = (searched ?? []).map((folder) => join(folder, /^(@[^/]*\/)?[^/]*/.exec(name)![0]));
  return folders.filter((folder) => existsSync(folder)).slice(0, 1);
}

/** TypeScript's loaders take `./a.js` and `./a` to mean `./a.ts`. */
function spellingsOf(path: string): string[] {
  if (!path.startsWith('.')) return [path];
  return [path, path.replace(/(\.[cm]?)js(x?)$/, '$1ts$2'), `${path}.ts`, `${path}.tsx`, `${path}/index.ts`];
}

/** Whether `file` is part of the project that `main` is in. Files in `node_modules` are not, unless they are in the package of `main`. */
export function isOwnFile(file: string, main: string): boolean {
  const packageOf = (path: string): string | undefined =>
    /^.*[\\/]node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(path)?.[0];
  return [undefined, packageOf(main)].includes(packageOf(file)) && !isOfThisLibrary(file);
}

/** fork-reactor's own files are no part of the project, even where a linked copy lies outside `node_modules`. */
function isOfThisLibrary(file: string): boolean {
  const dist = /^(.*[\\/]dist)[\\/](lib|workers)[\\/]/.exec(file)?.[1];
  return dist !== undefined && existsSync(join(dist, 'workers', WORKER_FILE));
}
