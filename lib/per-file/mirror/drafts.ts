import type { StagedResult } from '../../formats/mirrored.js';
import { compressed } from '../../write/targets/compression.js';
import { syncFile, withFile } from '../../write/targets/disk.js';
import { cannotWrite } from '../../write/targets/errors.js';
import { type HeldFile, targetOf, writeOut } from '../../write/targets/held-file.js';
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

/** For records, which the parent writes. */
export class RecordFileStager implements Stager {
  readonly #target: Target;
  readonly #file: HeldFile;
  #hasBegun = false;

  /** `name` is the output's path, which says how it is compressed. */
  constructor(
    name: string,
    path: string,
    private readonly request: DraftRequest,
  ) {
    this.#file = { path, length: 0, crc: 0, held: [] };
    this.#target = compressed(name, targetOf(this.#file), undefined);
  }

  async write(pieces: Buffer[]): Promise<void> {
    if (pieces.length === 0) return;
    await this.#take(pieces);
    // The pieces are only lent.
    if (this.#file.held.length > 0) await writeOut(this.#file);
  }

  async finish(pieces: Buffer[]): Promise<Staged> {
    await this.#take(pieces);
    await this.#target.end?.();
    await this.#target.prepare();
    const { path, length, crc } = this.#file;
    return { path, length, crc };
  }

  async #take(pieces: Buffer[]): Promise<void> {
    if (!this.#hasBegun) await this.#target.begin?.(undefined);
    for (const piece of this.#hasBegun ? pieces : [...this.request.header(), ...pieces])
      await this.#target.write(piece);
    this.#hasBegun = true;
  }
}
