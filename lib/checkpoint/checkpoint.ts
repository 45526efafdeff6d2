// This folder has the checkpoint that holds results, and what that of `write` shares with it. docs/checkpoint-format.md
// gives the bytes.
//
// - A *fingerprint* is a hash of a value's content, and an *identity* says which job made the file.
// - A *version* is the hashes of the project's files that a worker has loaded for an action.
// - An *epoch* is a part of the file whose results were made with one version and one `shared`.

import { readValue } from '../codec/read-value.js';
import { summarize } from '../codec/summary.js';
import { SerializationError } from '../errors.js';
import type { Warning } from '../protocol/messages.js';
import { SparseList } from '../support/sparse-list.js';
import type { Appender } from './appender.js';
import type { Epochs } from './epochs.js';
import { inexactWarning, toCheckpointError } from './errors.js';
import { appendRecord, RECORD_HEADER, sealRecord } from './format.js';
import type { Found, Lookup } from './lookup.js';

interface CheckpointParts {
  path: string;
  lookup: Lookup;
  epochs: Epochs;
  appender: Appender;
  warn(warning: Warning): void;
}

interface Restored {
  result: unknown;
  size: number;
}

/** An open, locked and verified checkpoint file: a task goes in, and its recorded result comes out. */
export class Checkpoint {
  /** What the lookup knows each task by that has to run, by its index. */
  readonly #ids = new SparseList<unknown>();

  constructor(private readonly parts: CheckpointParts) {}

  get expectedCount(): number {
    return this.parts.lookup.expectedCount;
  }

  /** Tasks come in input order. If this gives nothing, `save` or `forget` has to follow. `mayGrow`: it is a record without a line end. */
  restore(index: number, task: unknown, mayGrow = false): Restored | undefined {
    const { path, lookup, epochs, warn } = this.parts;
    const id = lookup.idOf(index, task, mayGrow);
    const found = lookup.find(id, index, task);
    const restored = found && this.#decode(found, index, task);
    if (!restored) return void this.#ids.set(index, id);
    if (found.isInexact) warn(inexactWarning('task', `Task ${index}`, path));
    epochs.noteRestored(found.record.position);
    return restored;
  }

  save(index: number, bytes: Buffer, start: number, end: number): void {
    const { appender, lookup, epochs } = this.parts;
    const { out } = appender;
    const epoch = epochs.beginIfDue();
    if (epoch) {
      appendRecord(out, epoch);
      appender.flushToDisk();
    }
    out.claim(RECORD_HEADER);
    const payloadAt = out.length;
    lookup.writeHead(out, this.#ids.take(index), index);
    out.append(bytes, start, end);
    sealRecord(out, out.length - payloadAt);
  }

  /** The task has failed. */
  forget(index: number): void {
    this.#ids.take(index);
  }

  flush(): void {
    this.parts.appender.flush();
  }

  /** Resolves once the disk has all that was saved. */
  async sync(): Promise<void> {
    try {
      await this.parts.appender.sync();
    } catch (error) {
      throw toCheckpointError(this.parts.path, error);
    }
  }

  async close(): Promise<void> {
    this.parts.epochs.review();
    try {
      await this.sync();
    } finally {
      await this.parts.appender.release();
    }
  }

  #decode({ record, resultAt }: Found, index: number, task: unknown): Restored | undefined {
    const { path, epochs, warn } = this.parts;
    try {
      return { result: readValue(record.payload, resultAt), size: record.payload.length };
    } catch (cause) {
      const reason = cause instanceof Error ? cause.message : summarize(cause);
      const subject = `The result of task ${index} in the checkpoint ${path} cannot be decoded`;
      // Format 1 stored values in V8's own format, which another version of Node may be unable to read.
      if (epochs.formatAt(record.position) !== 1) {
        throw new SerializationError(`${subject}: ${reason}.`, {
          index,
          task,
          attempts: 0,
          pid: undefined,
          cause,
        });
      }
      const remedy =
        'Such tasks run again. To keep their results, resume on the version of Node that wrote the file.';
      warn({
        cause: 'undecodable record',
        message: `${subject} by this version of Node (${reason}). ${remedy}`,
      });
      return undefined;
    }
  }
}
