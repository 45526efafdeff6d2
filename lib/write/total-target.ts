import { closeSync, ftruncateSync, openSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { checkpointError, START_OVER, toCheckpointError } from '../checkpoint/errors.js';
import { readAt } from '../checkpoint/format.js';
import { type CloneLoss, lossWarning } from '../codec/loss.js';
import { readValue } from '../codec/read-value.js';
import { summarize } from '../codec/summary.js';
import { encodeValue } from '../codec/write-value.js';
import { checkTotal, totalsIn } from '../protocol/fold.js';
import type { Warn } from '../protocol/messages.js';
import { COMMITS_END } from './resume/commit-file.js';
import { holds, syncFile, writeAt } from './targets/disk.js';
import type { Mark, Target } from './targets/target.js';

/** The output of `reduce`: a total in memory. A checkpoint keeps it in its own file, behind the commits. */
export class TotalTarget implements Target {
  readonly name = 'The total';
  readonly passesErrors = true;
  total: unknown;
  #fd: number | undefined;
  /** Where the total was last saved. That stays untouched until a commit names another place. */
  #saved: Mark = { length: 0, crc: 0, position: COMMITS_END };
  #isChanged = false;
  /** Once a mark is kept, a commit may name two totals, so none is written over. */
  #keptEnd: number | undefined;

  constructor(
    initial: Buffer,
    private readonly merge: (earlier: unknown, later: unknown) => unknown,
    private readonly checkpoint: string | undefined,
    private readonly warn: Warn,
  ) {
    this.total = readValue(initial);
  }

  open(): Promise<void> {
    return this.#onDisk(() => {
      if (this.checkpoint !== undefined) this.#fd = openSync(this.checkpoint, 'r+');
    });
  }

  has(mark: Mark): Promise<boolean> {
    return this.#onDisk(() => holds(this.checkpoint!, mark.position!, mark));
  }

  begin(mark: Mark | undefined): Promise<void> {
    return this.#onDisk(() => {
      if (!mark?.length) return;
      this.#saved = mark;
      const bytes = readAt(this.#fd!, mark.position!, mark.length);
      if (crc32(bytes) !== mark.crc)
        throw checkpointError(this.checkpoint!, 'its total is damaged', START_OVER);
      this.total = readValue(bytes);
    });
  }

  /** Takes the totals of ranges, in input order. */
  write(bytes: Buffer): Promise<void> {
    this.#isChanged = true;
    for (const later of totalsIn(bytes))
      this.total = checkTotal('merge', this.merge(this.total, later), this.total);
    return Promise.resolve();
  }

  async sync(isKept = false): Promise<Mark> {
    if (isKept) this.#keptEnd = this.#saved.position! + this.#saved.length;
    if (!this.#isChanged) return this.#saved;
    const [bytes, fd, last] = [encodeTotal(this.total, this.checkpoint!, this.warn), this.#fd!, this.#saved];
    const lastEnd = this.#keptEnd ?? last.position! + last.length;
    const fitsBefore = this.#keptEnd === undefined && COMMITS_END + bytes.length <= last.position!;
    const position = fitsBefore ? COMMITS_END : lastEnd;
    if (this.#keptEnd !== undefined) this.#keptEnd += bytes.length;
    await this.#onDisk(async () => {
      ftruncateSync(fd, lastEnd);
      await writeAt(fd, bytes, position);
      await syncFile(fd);
    });
    this.#isChanged = false;
    return (this.#saved = { length: bytes.length, crc: crc32(bytes), position });
  }

  prepare(): Promise<void> {
    return Promise.resolve();
  }

  publish(): Promise<void> {
    return Promise.resolve();
  }

  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
  }

  async #onDisk<T>(step: () => T): Promise<Awaited<T>> {
    try {
      return await step();
    } catch (error) {
      throw toCheckpointError(this.checkpoint!, error);
    }
  }
}

export function encodeTotal(total: unknown, checkpoint: string, warn: Warn): Buffer {
  try {
    return encodeValue(total, (loss: CloneLoss) => warn(lossWarning('The total', loss)));
  } catch (cause) {
    const reason = `the total cannot be cloned (${summarize(cause)})`;
    throw checkpointError(checkpoint, reason, 'Have "merge" return plain data.', cause);
  }
}
