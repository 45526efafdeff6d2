import { existsSync, realpathSync } from 'node:fs';
import { createRequire, register } from 'node:module';
import { join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { orUndefined } from '../../lib/codec/or-undefined.js';
import { summarize } from '../../lib/codec/summary.js';
import type { TypeScriptHint } from '../../lib/protocol/messages.js';
import { findUp, packageOf } from '../../lib/protocol/package.js';
import { requireHere as require } from '../process.js';
import { LoadError } from './load-error.js';

const NO_LOADER = /^ERR_(UNKNOWN_FILE_EXTENSION|UNSUPPORTED_TYPESCRIPT_SYNTAX|UNSUPPORTED_NODE_MODULES_TYPE)/;
let hasRegisteredHooks = false;

/** Loads a TypeScript module with the loader in the flags, or else with one from the user's project. */
export async function importTypeScript(url: string, hint: TypeScriptHint): Promise<object> {
  const file = fileURLToPath(url);
  const isCommonJs = !isModule(file);
  const load = async (specifier: string): Promise<object> =>
    isCommonJs && '.ts' in require.extensions
      ? { default: require(file) as unknown }
      : ((await import(specifier)) as object);

  const flags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
  const mayHaveLoader =
    hasRegisteredHooks ||
    hint.prefer === 'node' ||
    (isCommonJs && '.ts' in require.extensions) ||
    /--(import|loader|experimental-(loader|strip-types|transform-types))\b/.test(flags);
  const hasOwnLoader = !mayHaveLoader && (await registerLoader(file, isCommonJs, hint));
  try {
    return await load(url);
  } catch (cause) {
    if (hasOwnLoader || !needsLoader(cause)) throw cause;
    // Node remembers that this URL has failed, so the second try needs another.
    if (mayHaveLoader && (await registerLoader(file, isCommonJs, hint))) return load(`${url}?again`);
    const remedy =
      'Install a loader in your project: npm install --save-dev tsx (or ts-node and typescript).';
    throw new LoadError(`Node cannot run this TypeScript by itself (${summarize(cause)}). ${remedy}`, {
      cause,
    });
  }
}

let hasPreloaded = false;

/** Loads the modules that the parent's `ts-node` command was given with `-r`. They can be TypeScript, so ts-node comes first. */
export function preload({ preload: wanted, tsNodePath, tsconfig }: TypeScriptHint): void {
  if (!wanted || !tsNodePath || hasPreloaded) return;
  hasPreloaded = true;
  const requireThere = createRequire(join(wanted.folder, 'index.js'));
  const main = createRequire(realpathSync(tsNodePath)).resolve('ts-node');
  registerTsNode(main, tsconfig, true, () => wanted.modules.forEach((name) => void requireThere(name)));
}

function needsLoader(error: unknown): boolean {
  const { code, url } = Object(error) as { code?: unknown; url?: unknown };
  // Node's own type stripping does not take `./a.js` or `./a` to mean `./a.ts`.
  if (code !== 'ERR_MODULE_NOT_FOUND') return NO_LOADER.test(String(code));
  return (
    typeof url === 'string' &&
    existsSync(new URL(url.replace(/(\.[cm]?)js$|$/, (_, dot = '.') => `${dot}ts`)))
  );
}

function isModule(file: string): boolean {
  if (/\.[cm]ts$/.test(file)) return file.endsWith('.mts');
  return packageOf(file)?.type === 'module';
}

async function registerLoader(file: string, isCommonJs: boolean, hint: TypeScriptHint): Promise<boolean> {
  const places = [file, resolve('index.js'), hint.tsNodePath];
  const find = (name: string): string | undefined =>
    places.map((from) => orUndefined(() => from && createRequire(from).resolve(name))).find(Boolean);
  const tsNode = find('ts-node');
  const tsx = tsNode && hint.prefer === 'ts-node' ? undefined : find('tsx');
  if (tsx) {
    await import(pathToFileURL(tsx).href);
    hasRegisteredHooks = true;
  } else if (tsNode) {
    registerTsNode(tsNode, hint.tsconfig ?? findUp(file, 'tsconfig.json'), isCommonJs);
  }
  return Boolean(tsx ?? tsNode);
}

function registerTsNode(
  main: string,
  tsconfig: string | undefined,
  isCommonJs: boolean,
  next?: () => void,
): void {
  // ts-node's module hooks run in a thread of their own, and take settings only from the environment.
  const settings = {
    TS_NODE_TRANSPILE_ONLY: 'true',
    TS_NODE_PROJECT: tsconfig,
    TS_NODE_COMPILER_OPTIONS: tsconfig
      ? undefined
      : JSON.stringify({ module: isCommonJs ? 'commonjs' : 'esnext', moduleResolution: 'node' }),
  };
  const added = Object.entries(settings).filter(([name, value]) => value && !(name in process.env));
  Object.assign(process.env, Object.fromEntries(added));
  try {
    if (isCommonJs) (require(main) as { register(): void }).register();
    else registerQuietly('ts-node/esm', pathToFileURL(main));
    hasRegisteredHooks ||= !isCommonJs;
    next?.();
  } finally {
    for (const [name] of added) Reflect.deleteProperty(process.env, name);
  }
}

/** Node 26 deprecates `register`, but ts-node's hooks work in no other way, and the user has not asked for this call. */
function registerQuietly(specifier: string, parent: URL): void {
  const before = Object.getOwnPropertyDescriptor(process, 'noDeprecation');
  // With `--no-deprecation` it is true already, and cannot be written.
  Reflect.set(process, 'noDeprecation', true);
  try {
    register(specifier, parent);
  } finally {
    if (before) Object.defineProperty(process, 'noDeprecation', before);
    else Reflect.deleteProperty(process, 'noDeprecation');
  }
}
