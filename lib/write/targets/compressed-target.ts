import { closeSync, constants as fileFlags, existsSync, openSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import { readAt } from '../../checkpoint/format.js';
import { holds, syncFile, syncFolder, writeAt } from './disk.js';
import type { Extent, Mark, Target } from './target.js';

export const BLOCK_BYTES = 1024 * 1024;
/** Node has four threads for zlib and files together. One is left free for writing. */
const MAX_COMPRESSING = 3;

/** A kind of compression, as a file of blocks. */
export interface Codec {
  /** The field of a mark that is its own, so that no run goes on from the blocks of another. */
  readonly name: 'gzip' | 'zstd';
  readonly header: Buffer;
  compress(block: Buffer): Promise<Buffer>;
  /** What follows the blocks that hold this text. */
  endingOf(text: Extent): Buffer;
}

/**
 * Compresses in blocks that each hold the same amount of text and refer to no other.
 * So several can be compressed at once, a run can go on after any of them, and the bytes never depend on timing.
 *
 * The text after the last whole block is the tail. A checkpoint needs that on disk too, so it has a file of its own,
 * with two slots: the one that the checkpoint names is never the one being written.
 */
export class CompressedTarget implements Target {
  readonly name: string;
  /** It begins with the tail, and grows with that, so that a small file takes little memory. */
  #block: Buffer = Buffer.alloc(0);
  #tailLength = 0;
  #slot = 0;
  #tailFd: number | undefined;
  /** The length and checksum of the text before the tail. */
  #text: Extent = { length: 0, crc: 0 };
  readonly #compressing: Promise<Buffer>[] = [];

  /** `tailPath` is given only with a checkpoint. */
  constructor(
    private readonly codec: Codec,
    private readonly inner: Target,
    private readonly tailPath: string | undefined,
  ) {
    this.name = inner.name;
  }

  open(): Promise<void> {
    return this.inner.open();
  }

  async has(mark: Mark): Promise<boolean> {
    const own = mark[this.codec.name];
    if (!own) return false;
    const { text, tail } = own;
    const path = this.tailPath!;
    const hasTail =
      tail.length === 0 || (existsSync(path) && (await holds(path, tail.slot * BLOCK_BYTES, tail)));
    return hasTail && this.inner.has!(mark, this.codec.endingOf(text));
  }

  async begin(mark: Mark | undefined): Promise<void> {
    if (this.tailPath) {
      // Only the owner may read the tail, since the output may be private.
      this.#tailFd = openSync(
        this.tailPath,
        fileFlags.O_RDWR | fileFlags.O_CREAT | fileFlags.O_NOFOLLOW,
        0o600,
      );
      await syncFolder(dirname(this.tailPath));
    }
    await this.inner.begin?.(mark);
    const own = mark?.[this.codec.name];
    if (!own) return this.inner.write(this.codec.header);
    const { text, tail } = own;
    [this.#text, this.#slot] = [text, tail.slot];
    this.#block = readAt(this.#tailFd!, tail.slot * BLOCK_BYTES, tail.length);
    this.#tailLength = this.#block.length;
  }

  async write(bytes: Buffer): Promise<void> {
    for (let at = 0; at < bytes.length;) {
      this.#reserve(bytes.length - at);
      const copied = bytes.copy(this.#block, this.#tailLength, at);
      at += copied;
      if ((this.#tailLength += copied) === BLOCK_BYTES) this.#compressTail();
      await this.#drainTo(MAX_COMPRESSING - 1);
    }
  }

  end(): Promise<void> {
    if (this.#tailLength > 0) this.#compressTail();
    return this.#drainTo(0);
  }

  async sync(isKept = false): Promise<Mark> {
    // A mark that is kept outlasts the tail's file, so it must have no tail.
    await (isKept ? this.end() : this.#drainTo(0));
    const bytes = this.#block.subarray(0, this.#tailLength);
    this.#slot = 1 - this.#slot;
    await writeAt(this.#tailFd!, bytes, this.#slot * BLOCK_BYTES);
    await syncFile(this.#tailFd!);
    const tail = { length: bytes.length, crc: crc32(bytes), slot: this.#slot };
    return { ...(await this.inner.sync!(isKept)), [this.codec.name]: { text: this.#text, tail } };
  }

  prepare(): Promise<void> {
    return this.inner.prepare(this.codec.endingOf(this.#text));
  }

  async ready(): Promise<void> {
    await this.inner.ready?.();
  }

  publish(mayUndo: boolean): Promise<void> {
    return this.inner.publish(mayUndo);
  }

  undo(): void {
    this.inner.undo?.();
  }

  abort(reason: unknown): void {
    this.inner.abort?.(reason);
  }

  async close(keepsPartial: boolean): Promise<void> {
    await Promise.allSettled(this.#compressing);
    if (this.#tailFd !== undefined) closeSync(this.#tailFd);
    if (this.#tailFd !== undefined && !keepsPartial) rmSync(this.tailPath!, { force: true });
    await this.inner.close(keepsPartial);
  }

  /** Makes room for this many more bytes, or for all that the block still takes. */
  #reserve(count: number): void {
    const needed = Math.min(BLOCK_BYTES, this.#tailLength + count);
    if (needed <= this.#block.length) return;
    const grown = Buffer.allocUnsafe(this.#text.length > 0 ? BLOCK_BYTES : Math.min(BLOCK_BYTES, 2 * needed));
    this.#block.copy(grown, 0, 0, this.#tailLength);
    this.#block = grown;
  }

  #compressTail(): void {
    const bytes = this.#block.subarray(0, this.#tailLength);
    this.#text = { length: this.#text.length + bytes.length, crc: crc32(bytes, this.#text.crc) };
    const compressing = this.codec.compress(bytes);
    // It is awaited only after the blocks before it, and a failure until then would be an unhandled rejection.
    compressing.catch(() => undefined);
    this.#compressing.push(compressing);
    this.#block = Buffer.alloc(0);
    this.#tailLength = 0;
  }

  async #drainTo(count: number): Promise<void> {
    while (this.#compressing.length > count) await this.inner.write(await this.#compressing.shift()!);
  }
}
