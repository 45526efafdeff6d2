import { readValue } from '../codec/read-value.js';
import { summarize } from '../codec/thrown.js';
import { SerializationError } from '../errors.js';
import type { Warning } from '../protocol/messages.js';
import type { Appender } from './appender.js';
import { appendRecord, RECORD_HEADER, sealRecord } from './format.js';
import type { Found, Lookup } from './lookup.js';
import { failure } from './refusal.js';
import type { Sources } from './sources.js';

export interface CheckpointParts {
  path: string;
  lookup: Lookup;
  sources: Sources;
  appender: Appender;
  /** How many of the file's results were made with other source text. */
  otherSourceCount: number;
  warn(warning: Warning): void;
  release(): Promise<void>;
}

/** An open, locked and verified checkpoint file: a task goes in, and its recorded result comes out. */
export class Checkpoint {
  #restoredFromOtherSource = 0;

  constructor(private readonly parts: CheckpointParts) {}

  get expectedCount(): number {
    return this.parts.lookup.expectedCount;
  }

  /** Tasks come in input order. If this gives nothing, `save` or `forget` has to follow. */
  restore(index: number, task: unknown): { result: unknown; size: number } | undefined {
    const { lookup, sources, otherSourceCount } = this.parts;
    const found = lookup.find(index, task);
    const restored = found && this.#decode(found, index, task);
    if (!restored) return void lookup.remember(index);
    const isOther = otherSourceCount > 0 && sources.isOther(found.position);
    if (isOther && ++this.#restoredFromOtherSource === otherSourceCount) this.#warnOfOtherSource();
    return restored;
  }

  save(index: number, bytes: Buffer, start: number, end: number): void {
    const { appender, lookup, sources } = this.parts;
    const { out } = appender;
    if (!sources.isUpToDate) {
      appendRecord(out, sources.beginStretch());
      appender.flushToDisk();
    }
    const length = lookup.headLength + end - start;
    const head = out.claim(RECORD_HEADER + length) + RECORD_HEADER;
    const [target, at] = [out.bytes, head + lookup.headLength];
    lookup.writeHead(index, out.view, head);
    if (end - start > 64) bytes.copy(target, at, start, end);
    else for (let i = 0; i < end - start; i++) target[at + i] = bytes[start + i] ?? 0;
    sealRecord(out, length);
  }

  /** The task has failed. */
  forget(index: number): void {
    this.parts.lookup.forget(index);
  }

  flush(): void {
    this.parts.appender.flush();
  }

  /** Resolves once the disk has all that was saved. */
  async sync(): Promise<void> {
    try {
      await this.parts.appender.sync();
    } catch (error) {
      throw failure(this.parts.path, error);
    }
  }

  async close(): Promise<void> {
    if (this.#restoredFromOtherSource > 0) this.#warnOfOtherSource();
    try {
      await this.sync();
    } finally {
      await this.parts.release();
    }
  }

  #decode(
    { payload, position }: Found,
    index: number,
    task: unknown,
  ): { result: unknown; size: number } | undefined {
    const { path, lookup, sources, warn } = this.parts;
    try {
      return { result: readValue(payload, lookup.headLength), size: payload.length };
    } catch (cause) {
      const reason = cause instanceof Error ? cause.message : summarize(cause);
      const subject = `The result of task ${index} in the checkpoint ${path} cannot be decoded`;
      if (!sources.isFromVersion1(position)) {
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

  #warnOfOtherSource(): void {
    const count = this.#restoredFromOtherSource;
    this.parts.warn({
      cause: 'other source',
      message:
        `${count} ${count === 1 ? 'result' : 'results'} from the checkpoint ${this.parts.path} ${count === 1 ? 'was' : 'were'} made ` +
        'with other source text than the action has now. If the edit changes results, delete the file to start over.',
    });
  }
}
