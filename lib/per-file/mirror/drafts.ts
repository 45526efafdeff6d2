import { closeSync, openSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import type { StagedResult } from '../../formats/mirrored.js';
import { compressed } from '../../write/targets/compression.js';
import { syncFile, writeAllAt } from '../../write/targets/disk.js';
import { cannotWrite } from '../../write/targets/errors.js';
import type { Extent, Target } from '../../write/targets/target.js';
import type { DraftRequest } from '../output.js';

/** A file in the staging folder, which the disk has whole. */
export interface Staged extends Extent {
  readonly path: string;
}

/** Makes one staged file of an input's results, or none. */
export interface Stager {
  write(pieces: Buffer[]): Promise<void>;
  finish(pieces: Buffer[]): Promise<Staged | undefined>;
}

/** For a file that a worker has written. `name` is its output's path. */
export function workerFile(name: string, stagedPath: () => string): Stager {
  let result = '';
  const take = (pieces: Buffer[]): void => void (result += pieces.join(''));
  return {
    write: (pieces) => Promise.resolve(take(pieces)),
    async finish(pieces) {
      take(pieces);
      if (!result) return undefined;
      const [staged, path] = [JSON.parse(result) as StagedResult, stagedPath()];
      if ('error' in staged)
        throw Object.assign(new Error(staged.error.message), { code: staged.error.code });
      await withFile(path, process.platform === 'win32' ? 'r+' : 'r', syncFile).catch(
        (error: NodeJS.ErrnoException) => {
          if (error.code !== 'ENOENT') throw error;
          const reason = `a worker has written it as ${path}, but this process sees no such file`;
          throw cannotWrite(
            name,
            `${reason}. Every host needs the client's disk, under the same path.`,
            error,
          );
        },
      );
      return { path, ...staged };
    },
  };
}

/** For records, which the parent writes. It holds no descriptor between writes, since thousands may wait for a retry. */
export class RecordFileStager implements Stager {
  readonly #target: Target;
  /** What the compressor has given, or else the records themselves. */
  readonly #unwritten: Buffer[] = [];
  #hasBegun = false;
  #length = 0;
  #crc = 0;

  /** `name` is the output's path, which says how it is compressed. */
  constructor(
    name: string,
    private readonly path: string,
    private readonly request: DraftRequest,
  ) {
    const take = (bytes?: Buffer): Promise<void> =>
      Promise.resolve(void (bytes?.length && this.#unwritten.push(bytes)));
    const sink = {
      name,
      write: take,
      prepare: take,
      open: () => take(),
      publish: () => take(),
      close: () => undefined,
    };
    this.#target = compressed(name, sink, undefined);
  }

  async write(pieces: Buffer[]): Promise<void> {
    if (pieces.length === 0) return;
    await this.#take(pieces);
    if (this.#unwritten.length > 0) await this.#writeOut(false);
  }

  async finish(pieces: Buffer[]): Promise<Staged> {
    await this.#take(pieces);
    await this.#target.end?.();
    await this.#target.prepare();
    await this.#writeOut(true);
    return { path: this.path, length: this.#length, crc: this.#crc };
  }

  async #take(pieces: Buffer[]): Promise<void> {
    if (!this.#hasBegun) await this.#target.begin?.(undefined);
    for (const piece of this.#hasBegun ? pieces : [...this.request.header(), ...pieces])
      await this.#target.write(piece);
    this.#hasBegun = true;
  }

  #writeOut(syncs: boolean): Promise<void> {
    const pieces = this.#unwritten.splice(0);
    return withFile(this.path, this.#length === 0 ? 'w' : 'r+', async (fd) => {
      this.#length += await writeAllAt(fd, pieces, this.#length);
      for (const piece of pieces) this.#crc = crc32(piece, this.#crc);
      if (syncs) await syncFile(fd);
    });
  }
}

export async function withFile(
  path: string,
  flags: string,
  use: (fd: number) => Promise<unknown>,
): Promise<void> {
  const fd = openSync(path, flags);
  await use(fd).finally(() => closeSync(fd));
}
