import { type SplitValue, splitValue } from '../../codec/large-buffers.js';
import type { WorkerProcess } from '../../process/process.js';
import type { SharedFile } from '../../process/shared-file.js';
import type { OpenCommand } from '../../protocol/messages.js';

/** Below these sizes, of one buffer and of all together, a copy costs less than a mapping and its release. */
const [MIN_BUFFER_BYTES, MIN_TOTAL_BYTES] = [64 * 1024, 4 * 1024 * 1024];
/** A copy travels in pieces, so that the worker never holds both a whole message and the buffer made of it. */
const PIECE_BYTES = 1024 * 1024;

interface Prepared extends SplitValue {
  file: SharedFile | undefined;
}

/** Gets the `shared` values of one executor to its workers. Large buffers are stored once for them to map, or else copied. */
export class SharedValues {
  /** By the encoded value, which all single calls of a pool have in common. */
  readonly #prepared = new Map<Buffer, Prepared>();
  #mapping: 'untried' | 'works' | 'fails' = 'untried';

  constructor(private readonly createFile: (buffers: readonly Buffer[]) => SharedFile | undefined) {}

  /** Sends `open` with its `shared`. Gives whether the worker has been asked to map a file. */
  send(process: WorkerProcess, open: OpenCommand, shared: Buffer, mayMap: boolean): boolean {
    const { rest, buffers, file } = this.#prepare(shared);
    const sharedFile = mayMap ? file?.ref : undefined;
    for (const buffer of sharedFile ? [] : buffers) {
      for (let offset = 0; offset < buffer.length; offset += PIECE_BYTES) {
        const piece = buffer.subarray(offset, offset + PIECE_BYTES);
        process.send({ type: 'sharedPiece', offset, bufferLength: buffer.length }, [piece]);
      }
    }
    process.send({ ...open, sharedFile }, rest);
    return sharedFile !== undefined;
  }

  /** A worker's answer. If the first one cannot map, the addon is probably missing, and files would only take up room. */
  noteMapping(hasWorked: boolean): void {
    if (hasWorked) this.#mapping = 'works';
    if (this.#mapping === 'works') return;
    this.#mapping = 'fails';
    this.releaseAll();
  }

  /** No further worker will need this value. */
  release(shared: Buffer): void {
    this.#prepared.get(shared)?.file?.close();
    this.#prepared.delete(shared);
  }

  releaseAll(): void {
    for (const shared of this.#prepared.keys()) this.release(shared);
  }

  #prepare(shared: Buffer): Prepared {
    const whole = { rest: [shared], buffers: [], file: undefined };
    if (shared.length < MIN_TOTAL_BYTES) return whole;
    let prepared = this.#prepared.get(shared);
    if (prepared) return prepared;
    const split = splitValue(shared, MIN_BUFFER_BYTES);
    if (split.buffers.reduce((sum, { length }) => sum + length, 0) < MIN_TOTAL_BYTES) prepared = whole;
    else
      prepared = { ...split, file: this.#mapping === 'fails' ? undefined : this.createFile(split.buffers) };
    this.#prepared.set(shared, prepared);
    return prepared;
  }
}
