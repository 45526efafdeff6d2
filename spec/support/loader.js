// ts-node, with a cache. Without it, each of mocha's processes would compile the whole library again.
import { hash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { load as compile } from 'ts-node/esm';

export { resolve } from 'ts-node/esm';

const root = new URL('../..', import.meta.url);
const cache = new URL('node_modules/.cache/specs/', root);
const settings = ['package-lock.json', 'tsconfig.json'].map((name) => readFileSync(new URL(name, root)));
const salt = hash('sha1', Buffer.concat(settings));
mkdirSync(cache, { recursive: true });

export async function load(url, context, next) {
  if (!url.startsWith('file:') || !url.endsWith('.ts')) return compile(url, context, next);
  const cached = new URL(hash('sha1', salt + url + readFileSync(new URL(url), 'latin1')), cache);
  if (existsSync(cached)) return { ...JSON.parse(readFileSync(cached, 'utf8')), shortCircuit: true };
  const compiled = await compile(url, context, next);
  const partial = new URL(`${cached}.${process.pid}`);
  writeFileSync(partial, JSON.stringify(compiled));
  renameSync(partial, cached);
  return compiled;
}
