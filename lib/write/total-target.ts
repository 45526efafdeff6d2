import { closeSync, ftruncateSync, openSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { checkpointError, START_OUTPUT_OVER, toCheckpointError } from '../checkpoint/errors.js';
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
  /** Where the total was last saved. */
  #saved: Mark = { length: 0, crc: 0, position: COMMITS_END };
  #isChanged = false;
  /** The total before a last record that may grow, which a commit names too. */
  #kept: Mark | undefined;
  /** Those that the latest commit may name. */
  #committed: (Mark | undefined)[] = [];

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
      this.#committed = [(this.#saved = mark)];
      const bytes = readAt(this.#fd!, mark.position!, mark.length);
      if (crc32(bytes) !== mark.crc)
        throw checkpointError(this.checkpoint!, 'its total is damaged', START_OUTPUT_OVER);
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

  /** Unless the mark `isKept` for a later commit, one follows at once. */
  async sync(isKept = false): Promise<Mark> {
    if (this.#isChanged) await this.#save();
    if (isKept) this.#kept = this.#saved;
    else this.#committed = [this.#saved, this.#kept];
    return this.#saved;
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

  /** Writes the total into the first gap between those that are still needed. */
  async #save(): Promise<void> {
    const [bytes, fd] = [encodeTotal(this.total, this.checkpoint!, this.warn), this.#fd!];
    const needed = [...this.#committed, this.#kept].flatMap((mark) =>
      mark?.length ? { start: mark.position!, end: mark.position! + mark.length } : [],
    );
    const places = [COMMITS_END, ...needed.map(({ end }) => end)].sort((a, b) => a - b);
    const position = places.find((at) =>
      needed.every(({ start, end }) => at >= end || at + bytes.length <= start),
    )!;
    await this.#onDisk(async () => {
      ftruncateSync(fd, places.at(-1));
      await writeAt(fd, bytes, position);
      await syncFile(fd);
    });
    this.#isChanged = false;
    this.#saved = { length: bytes.length, crc: crc32(bytes), position };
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
