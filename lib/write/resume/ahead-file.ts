import { closeSync, constants, openSync, readFileSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import { ByteWriter } from '../../codec/byte-writer.js';
import { getIndex, setIndex, viewOf } from '../../codec/integers.js';
import { orUndefined } from '../../codec/or-undefined.js';
import type { Sums } from '../../protocol/results.js';
import { startOf, syncFile, syncFolder, writeAt } from '../targets/disk.js';
import { cannotWrite, toOutputError } from '../targets/errors.js';
import type { Extent } from '../targets/target.js';

// docs/checkpoint-format.md describes these bytes.
const KINDS = ['text', 'sections', 'failure', 'total'] as const;
const HEADER = 28;

/**
 * The outcome of one task. `bytes` are finished text, sections, or the task's line of the rejects.
 * A total is that of several tasks, which `written` counts.
 */
export interface SavedOutcome extends Sums {
  readonly position: number;
  readonly kind: (typeof KINDS)[number];
  readonly bytes: Buffer;
}

/**
 * `NAME.partial-ahead`: the outcomes that were waiting for an earlier task when the run was paused. They are not in the
 * output yet, and without this file a job that is stopped after its pause would run their tasks again.
 */
export class AheadFile {
  /** What a commit knows the file by. One that does not match is ignored, which only costs those tasks another run. */
  extent: Extent | undefined;
  /** Those of an earlier run whose tasks have not been pulled yet, by position. */
  readonly #unclaimed = new Map<number, SavedOutcome>();

  constructor(private readonly path: string) {}

  get unclaimedCount(): number {
    return this.#unclaimed.size;
  }

  /** Keeps the outcomes from `position` on. */
  load(extent: Extent, position: number): void {
    const bytes = orUndefined(() => readFileSync(this.path));
    if (bytes?.length !== extent.length || crc32(bytes) !== extent.crc) return;
    for (const saved of decode(bytes))
      if (saved.position >= position) this.#unclaimed.set(saved.position, saved);
    if (this.#unclaimed.size > 0) this.extent = extent;
  }

  peek(position: number): SavedOutcome | undefined {
    return this.#unclaimed.get(position);
  }

  claim(position: number): SavedOutcome | undefined {
    const saved = this.#unclaimed.get(position);
    this.#unclaimed.delete(position);
    return saved;
  }

  /** Takes the outcomes as they are now, and gives the step that puts them on the disk. */
  prepareSave(waiting: Iterable<SavedOutcome>): () => Promise<void> {
    const outcomes = [...waiting, ...this.#unclaimed.values()];
    const bytes = outcomes.length > 0 ? encode(outcomes) : undefined;
    this.extent = bytes && { length: bytes.length, crc: crc32(bytes) };
    return async () => {
      if (!bytes) return;
      if (this.#isForeign())
        throw cannotWrite(this.path, 'a file that no run has left is in the way. Move it away.');
      const { O_WRONLY, O_CREAT, O_TRUNC, O_NOFOLLOW } = constants;
      let fd: number | undefined;
      try {
        // Only the owner may read it, since the output may be private.
        fd = openSync(this.path, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW, 0o600);
        await writeAt(fd, bytes, 0);
        await syncFile(fd);
        await syncFolder(dirname(this.path));
      } catch (error) {
        throw toOutputError(this.path, error);
      } finally {
        if (fd !== undefined) closeSync(fd);
      }
    };
  }

  remove(): void {
    if (!this.#isForeign()) orUndefined(() => rmSync(this.path, { force: true }));
  }

  /** Ours begins with a position and a kind, unless a kill has left it empty. */
  #isForeign(): boolean {
    const start = orUndefined(() => startOf(this.path, HEADER));
    return !!start?.length && (start.length < HEADER || start.readUInt32LE(8) >= KINDS.length);
  }
}

function encode(outcomes: readonly SavedOutcome[]): Buffer {
  const out = new ByteWriter(outcomes.reduce((sum, { bytes }) => sum + HEADER + bytes.length, 0));
  for (const { position, kind, written, low, high, bytes } of outcomes) {
    const at = out.claim(HEADER);
    setIndex(out.view, at, position);
    [KINDS.indexOf(kind), written, low, high, bytes.length].forEach((word, place) =>
      out.view.setInt32(at + 8 + 4 * place, word, true),
    );
    out.append(bytes);
  }
  return out.written();
}

function* decode(file: Buffer): Generator<SavedOutcome> {
  const view = viewOf(file);
  for (let at = 0; at < file.length;) {
    const word = (place: number): number => view.getInt32(at + 8 + 4 * place, true);
    const bytes = file.subarray(at + HEADER, at + HEADER + word(4));
    yield {
      position: getIndex(view, at),
      kind: KINDS[word(0)]!,
      written: word(1),
      low: word(2),
      high: word(3),
      bytes,
    };
    at += HEADER + bytes.length;
  }
}
