import { readFileSync, writeFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { tempFile } from './helpers.js';

export function fileWith(name, content) {
  const path = tempFile(name);
  writeFileSync(path, content);
  return path;
}

export const textOf = (path) => readFileSync(path, 'utf8');
export const toJsonLines = (values) => values.map((value) => `${JSON.stringify(value)}\n`).join('');

/** A stream that gives exactly these pieces. */
export const streamOf = (...pieces) => Readable.from(pieces.map((piece) => Buffer.from(piece)));
