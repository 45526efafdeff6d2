import { fstatSync } from 'node:fs';
import { dirname } from 'node:path';
import { crc32, deflateRawSync, inflateRawSync } from 'node:zlib';
import {
  checkpointError,
  madeIncrementally,
  START_OUTPUT_OVER,
  toCheckpointError,
} from '../../checkpoint/errors.js';
import { INCREMENTAL_VERSION, MAGIC, readAt, WRITE_MAGIC } from '../../checkpoint/format.js';
import { isReplaced, type LockedFile, openLocked } from '../../checkpoint/lock.js';
import { unsyncedWarning } from '../../checkpoint/sync.js';
import type { Warn } from '../../protocol/messages.js';
import { realPathOf } from '../paths.js';
import { narrow, widestMode } from '../targets/access.js';
import { syncFile, syncFolder, writeAt } from '../targets/disk.js';

// docs/checkpoint-format.md describes these bytes.
const VERSION = 1;
const PREAMBLE = Buffer.concat([WRITE_MAGIC, Buffer.from([VERSION, 0, 0, 0])]);
/** The slots lie in different pages of 4 KiB, so that a write that a power cut tears damages only one. */
const SLOTS = [PREAMBLE.length, 28 * 1024];
const SLOT_BYTES = 28 * 1024 - PREAMBLE.length;
/** A `reduce` keeps its total from here on. */
export const COMMITS_END = 56 * 1024;
/** The checksum of all that follows (u32), the commit's number (u32) and the payload's length (u32). */
const SLOT_HEADER = 12;

/** The checkpoint of `write`. It holds the last two commits, and each new one takes the place of the older. */
export class CommitFile<Commit> {
  #file: LockedFile | undefined;
  #number = 0;

  constructor(
    readonly path: string,
    private readonly warn: Warn,
    /** The real path of the output. The checkpoint is never more open than that. */
    private readonly output?: string,
  ) {}

  /** Locks the file, and gives its last commit if it has one. */
  async open(): Promise<Commit | undefined> {
    try {
      const widest = widestMode(realPathOf(this.path), this.output);
      const { fd } = (this.#file = await openLocked(this.path, this.warn, 0o666 & widest));
      this.#checkPreamble(readAt(fd, 0, PREAMBLE.length));
      narrow(this.path, widest);
      const [last] = SLOTS.flatMap((at) => readSlot(fd, at) ?? []).sort((a, b) => b.number - a.number);
      // Only the very first commit can be torn with no good one beside it.
      if (!last && fstatSync(fd).size > SLOTS[1]!)
        throw checkpointError(this.path, 'it is damaged', START_OUTPUT_OVER);
      this.#number = last ? last.number + 1 : 0;
      return last && (JSON.parse(inflateRawSync(last.payload).toString()) as Commit);
    } catch (error) {
      throw toCheckpointError(this.path, error);
    }
  }

  /** Resolves once the disk has it. */
  async save(commit: Commit): Promise<void> {
    const { fd } = this.#file!;
    const slot = Buffer.concat([Buffer.alloc(SLOT_HEADER), deflateRawSync(JSON.stringify(commit))]);
    if (slot.length > SLOT_BYTES)
      throw checkpointError(
        this.path,
        "the names of the output's columns do not fit into it",
        'Give them in "columns".',
      );
    slot.writeUInt32LE(this.#number, 4);
    slot.writeUInt32LE(slot.length - SLOT_HEADER, 8);
    slot.writeUInt32LE(crc32(slot.subarray(4)), 0);
    try {
      if (this.#number === 0) await writeAt(fd, Buffer.concat([PREAMBLE, slot]), 0);
      else await writeAt(fd, slot, SLOTS[this.#number % 2]!);
      if (!(await syncFile(fd))) this.warn(unsyncedWarning(this.path));
      if (this.#number++ === 0) await syncFolder(dirname(this.path));
    } catch (error) {
      throw toCheckpointError(this.path, error);
    }
    if (isReplaced(fd, this.path)) {
      const remedy = 'Keep it out of folders that a sync tool rewrites, and run the job again.';
      throw checkpointError(this.path, 'it was replaced or deleted during the run', remedy);
    }
  }

  async close(): Promise<void> {
    await this.#file?.release();
  }

  #checkPreamble(preamble: Buffer): void {
    // A power cut can leave a new file short, or full of zeros.
    if (preamble.equals(PREAMBLE.subarray(0, preamble.length)) || preamble.every((byte) => byte === 0))
      return;
    const magic = preamble.subarray(0, MAGIC.length);
    if (magic.equals(WRITE_MAGIC))
      throw checkpointError(this.path, "its format is newer than this release's", 'Upgrade fork-reactor.');
    if (magic.equals(MAGIC) && preamble[MAGIC.length] === INCREMENTAL_VERSION)
      throw madeIncrementally(this.path);
    const what = magic.equals(MAGIC)
      ? 'it holds the results of a run, not the progress of a write'
      : 'it is not a checkpoint';
    throw checkpointError(this.path, what, 'Use another path.');
  }
}

function readSlot(fd: number, position: number): { number: number; payload: Buffer } | undefined {
  const bytes = readAt(fd, position, SLOT_BYTES);
  if (bytes.length <= SLOT_HEADER) return undefined;
  const end = SLOT_HEADER + bytes.readUInt32LE(8);
  const isWhole = crc32(bytes.subarray(4, end)) === bytes.readUInt32LE(0);
  return isWhole ? { number: bytes.readUInt32LE(4), payload: bytes.subarray(SLOT_HEADER, end) } : undefined;
}
