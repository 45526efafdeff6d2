import { posix } from 'node:path';
import type { OutputFormat } from '../protocol/formats.js';

/** Each task's result is the whole content of a file, which its worker writes. */
export interface MirroredFormat extends OutputFormat {
  readonly kind: 'mirrored';
  /** Where workers put their files, until the parent gives those their names. */
  readonly staging: string;
  readonly name: string | undefined;
  /** Whether the parent needs the checksum of each file. */
  readonly hasChecksums: boolean;
}

/** A worker's result, as JSON: the file that it has written, or what kept it from that. A task without a file has none. */
export type StagedResult =
  { length: number; crc: number } | { error: { message: string; code: string | undefined } };

export function isMirrored(format: OutputFormat): format is MirroredFormat {
  return format.kind === 'mirrored';
}

/** Puts the input's name, without its last extension and any .gz or .zst, in the place of each `*`, and all of it in that of `**`. */
export function outputNameOf(inputName: string, name: string | undefined): string {
  if (name === undefined) return inputName;
  const stem = posix.parse(inputName.replace(/(?<=.)\.(gz|zst)$/i, '')).name;
  return name.replace(/\*\*?/g, (stars) => (stars === '*' ? stem : inputName));
}

/** Programs choose a format by the extension, which may be one of two parts, as in `.tar.gz`. */
export function stagedNameOf(outputName: string, index: number, attempt: number): string {
  const [extension = ''] = /(\.[^./]{1,16})?\.[^./]{1,64}$/.exec(outputName) ?? [];
  return `${index}-${attempt}${extension}`;
}
