import { readValue } from '../../codec/read-value.js';
import type { Link } from '../redis/link.js';
import { type HostReport, type PartLabel, readLabel } from '../wire.js';
import type { RunAccess } from './outbox.js';

/** How many entries are read at once. Large reports come in parts, so this many stay near 1 MiB. */
const READ_COUNT = 32;

export type Mail =
  | { kind: 'report'; report: HostReport }
  /** The batch's host went silent. Older hosts do not leave their name. */
  | { kind: 'lost'; host: string }
  /** `dropped`: its job ended without a claim. `back`: the client has withdrawn it. */
  | { kind: 'dropped' | 'back' };

export interface InboxListener {
  received(jobId: string, mail: Mail): void;
  /** The mail that came together has all been given. If this gives a promise, no more is read until that resolves. */
  caughtUp(): Promise<unknown> | undefined;
}

/** Reads what comes back for a run's batches, puts large reports together, and deletes what it has read. */
export class Inbox {
  /** Reports of which only some parts have come, by their job's id, number and size. */
  readonly #partial = new Map<string, { jobId: string; bytes: Buffer; length: number }>();
  #readCount = 0;

  constructor(
    private readonly access: RunAccess,
    private readonly listener: InboxListener,
  ) {}

  get readCount(): number {
    return this.#readCount;
  }

  /** The batch has ended. */
  forget(jobId: string): void {
    for (const [key, report] of this.#partial) if (report.jobId === jobId) this.#partial.delete(key);
  }

  /** Goes on until the links are closed. It blocks `reader`, which can do nothing else. */
  async read(reader: Link): Promise<void> {
    const { runId, links, guard } = this.access;
    const [run, inbox] = [links.keys.run(runId), links.keys.inbox(runId)];
    for (let last = '0'; ;) {
      const answer = await reader.withRetry(() =>
        reader.redis.xreadBuffer('COUNT', READ_COUNT, 'BLOCK', 0, 'STREAMS', inbox, last),
      );
      if (links.control.isClosed) return;
      const entries = answer?.[0]?.[1] ?? [];
      for (const [id, [label, body = Buffer.alloc(0), , host = '']] of entries) {
        last = String(id);
        this.#readCount++;
        this.#open(String(label), body, String(host));
      }
      if (entries.length > 0) guard(links.control.run('discard', [run, inbox], ...entries.map(([id]) => id)));
      await this.listener.caughtUp();
    }
  }

  #open(label: string, body: Buffer, host: string): void {
    const part = readLabel(label);
    const whole = part ? this.#join(part, body) : body;
    if (!whole) return;
    // The body is either a report or one of the words `lost`, `dropped` and `back`. No report is that short.
    const mail =
      whole.length < 8 ? { kind: String(whole), host } : { kind: 'report', report: readValue(whole) };
    this.listener.received(part?.jobId ?? label, mail as Mail);
  }

  /** Gives the report once this part completes it. A part can come twice, after a reconnection. */
  #join({ jobId, number, offset, size }: PartLabel, body: Buffer): Buffer | undefined {
    // A report that Redis refuses half way is followed by a smaller one of the same number.
    const key = `${jobId} ${number} ${size}`;
    if (offset === 0 && !this.#partial.has(key))
      this.#partial.set(key, { jobId, bytes: Buffer.allocUnsafe(size), length: 0 });
    const report = this.#partial.get(key);
    if (report?.length !== offset) return undefined;
    report.length += body.copy(report.bytes, offset);
    if (report.length < size) return undefined;
    this.#partial.delete(key);
    return report.bytes;
  }
}
