import { readFileSync, statSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { orUndefined } from '../../lib/codec/or-undefined.js';
import { hashOf } from '../../lib/protocol/definition.js';
import { importsIn, isOwnFile } from '../../lib/protocol/imports.js';
import { realFileOf } from '../../lib/protocol/package.js';
import { requireHere } from '../process.js';

// V8 cannot show what a JSON or TypeScript file held when it was loaded, and a file's time also moves with a `touch`
// or a checkout. So the contents of such files are noted once the action has been loaded.

const TYPESCRIPT = /\.[cm]?tsx?$|\.jsx$/;
const NAMES_TYPESCRIPT = /\.[cm]?tsx?["'`]/;
/** V8 keeps the text of a script that has a function, as a larger one is likely to. */
const MAX_SCRIPT_BYTES = 64 * 1024;

/** A file's hash, and since when it had that. */
const notes = new Map<string, { hash: number; since: number }>();

/** `module` has been loaded and set up, which began at `startedAt`. */
export function noteContents(module: string, startedAt: number): void {
  const main = realFileOf(module);
  if (main === undefined) return;
  for (const file of [...Object.keys(requireHere.cache), ...typeScriptFrom(main)])
    if (!notes.has(file) && isOwnFile(file, main)) orUndefined(() => note(file, startedAt));
}

/** Whether the file has had these bytes all along since `time`, or at least gives what this worker holds of it. */
export function isUnchangedSince(file: string, time: number, bytes: Buffer): boolean {
  const noted = notes.get(file);
  return (
    (orUndefined(() => statSync(file).ctimeMs) ?? 0) <= time + 1 ||
    (noted !== undefined && noted.since <= time + 1 && noted.hash === hashOf(bytes)) ||
    isLoadedJson(file, bytes)
  );
}

function note(file: string, startedAt: number): void {
  if (file.endsWith('.node') || (/\.[cm]?js$/.test(file) && statSync(file).size > MAX_SCRIPT_BYTES)) return;
  const bytes = readFileSync(file);
  const { ctimeMs } = statSync(file);
  // The action may have made the file itself. That is checked now, before a task can change the loaded value.
  const isGenerated = ctimeMs > startedAt && isLoadedJson(file, bytes);
  notes.set(file, { hash: hashOf(bytes), since: isGenerated ? 0 : ctimeMs });
}

function isLoadedJson(file: string, bytes: Buffer): boolean {
  const loaded = file.endsWith('.json') ? requireHere.cache[file] : undefined;
  const parse = (): unknown => JSON.parse(bytes.toString().replace(/^\ufeff/, ''));
  return loaded !== undefined && orUndefined(() => isDeepStrictEqual(parse(), loaded.exports)) === true;
}

/** Node lists no ES modules, so this follows the imports that are spelt out, as long as they lead to TypeScript. */
function typeScriptFrom(main: string): string[] {
  const files = new Set([main]);
  for (const file of files) {
    const text = orUndefined(() => readFileSync(file, 'utf8')) ?? '';
    if (!TYPESCRIPT.test(file) && !NAMES_TYPESCRIPT.test(text)) continue;
    for (const imported of importsIn(text, file).flatMap((each) => each.files))
      if (isOwnFile(imported, main)) files.add(imported);
  }
  return [...files].filter((file) => TYPESCRIPT.test(file));
}
