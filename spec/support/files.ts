import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Readable } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import { tempFile, tempFolder } from './helpers.js';

export function fileWith(name, content) {
  const path = tempFile(name);
  writeFileSync(path, content);
  return path;
}

/** Writes each content at its path from `folder`. */
export function folderWith(files, folder = tempFolder()) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

/** Each file holds its own name. */
export const folderOfNames = (...names) => folderWith(Object.fromEntries(names.map((name) => [name, name])));

/** The unpacked text of each file, hidden ones too, by its path. An empty folder has `null`. */
export function contentsOf(folder) {
  const entries = readdirSync(folder, { recursive: true })
    .sort()
    .flatMap((name) => {
      const path = join(folder, name);
      if (statSync(path).isDirectory()) return readdirSync(path).length > 0 ? [] : [[name, null]];
      return [[name, String(name.endsWith('.gz') ? gunzipSync(readFileSync(path)) : readFileSync(path))]];
    });
  return Object.fromEntries(entries);
}

export const textOf = (path) => readFileSync(path, 'utf8');
export const toJsonLines = (values) => values.map((value) => `${JSON.stringify(value)}\n`).join('');

/** A stream that gives exactly these pieces. */
export const streamOf = (...pieces) => Readable.from(pieces.map((piece) => Buffer.from(piece)));
